"""Choosing the prior's weights by trial, on images or on measurements that were held out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skcfa._geometry import row_dot
from skcfa._parallel import Workers
from skcfa._solvers.admm import Solution
from skcfa._solvers.gaussian import Gaussian
from skcfa._solvers.problems import Recovery
from skcfa._typing import Array
from skcfa.sensing._sensor import Sensor, SomeRows, hold_out

_CAP = 55.0  # dB. Past it an image is as good as exact, and should not outvote the others.
WORTHWHILE = 0.02  # dB.
CLEAN_LOSS = 0.08  # dB that noiseless data may give up so that noisy data do well.
_TRIAL_PIXELS = 60_000
_TRIAL_ITERATIONS = 40
_FEWEST_PIXELS = 32  # Smaller images give no score worth following.

# The values that each weight may take. The search walks along one ladder at a time.
_LADDERS: dict[str, Sequence[float]] = {
    "pull": (0, 0.01, 0.03, 0.06, 0.12, 0.25, 0.5, 1, 2),
    "threshold": (0.001, 0.0025, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32),
    "gaussian": (0, 0.3, 3, 10, 30, 100, 300),
    "trust": (0, 0.5, 1),
    "neighbours": (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0),
    "freedom": (0.25, 0.5, 1, 2, 4, 8),
    "softness": (0.01, 0.02, 0.04, 0.08),
    "spread": (0.4, 0.6, 0.8, 1.2),
}
VARIANCES = (0, *(2.0**power for power in range(-7, 7)))
_BLENDS = (0, 0.15, 0.3, 0.5, 0.7)
_HORIZONS = (20, 30, 50)
_EMPHASES = (0.125, 0.25, 0.5, 1, 2, 4)


def decibels(errors: Array, cap: float = _CAP) -> Array:
    """Return each image's PSNR, given its errors in units of the peak."""
    power = row_dot(errors, errors)[:, 0] / errors[0].size
    return np.asarray(-10 * np.log10(np.maximum(power, 10 ** (-cap / 10))))


def trial_size(pixels: int) -> int:
    """Return how many images of this many pixels make a trial."""
    return int(np.clip(_TRIAL_PIXELS // pixels, 1, 48))


class Trial:
    """Measurements to recover from, and a way of judging the result.

    It is judged against ``truth``, or without one by how it predicts a tenth of the measurements,
    which it was not given.
    """

    def __init__(self, data: Array, sensor: Sensor, truth: Array | None, workers: Workers) -> None:
        self.data, self.sensor, self.truth, self._workers = data, sensor, truth, workers
        if truth is None:
            kept, held = hold_out(sensor)
            self.data, self.sensor = data.take(kept, axis=1), SomeRows(sensor, kept)
            self._held = SomeRows(sensor, held), data.take(held, axis=1)
        self._estimates: dict[tuple[type, str], Array] = {}

    @property
    def rounds(self) -> int:
        """How many times it is worth walking over the weights."""
        pixels = math.prod(self.sensor.shape[1:])
        return 0 if pixels < _FEWEST_PIXELS else 2 if pixels < 2 * _TRIAL_PIXELS else 1

    def estimate(self, gaussian: Gaussian) -> Array:
        """Return the first estimate that a Gaussian model gives."""
        if (key := (type(gaussian), gaussian.token)) not in self._estimates:
            self._estimates[key] = gaussian.estimate(self.data, self.sensor)
        return self._estimates[key]

    def run(self, recovery: Recovery) -> Solution:
        """Recover the images."""
        return recovery.over(
            self._workers, self.data, self.sensor, self.estimate(recovery.gaussian)
        )

    def errors(self, images: Array) -> Array:
        """Return the errors by which recovered images are judged."""
        if self.truth is not None:
            return np.asarray(images - self.truth)
        sensor, data = self._held
        return sensor.forward(images) - data

    def judge(self, images: Array) -> float:
        """Return the mean score, in dB, of recovered images."""
        return float(decibels(self.errors(images)).mean())

    def score(self, recovery: Recovery) -> float:
        """Recover the images and judge them."""
        return self.judge(self.run(recovery).images)


def brief(recovery: Recovery) -> Recovery:
    """Cut a recovery short. That saves time, and favours the weights that converge soon."""
    settings = recovery.settings
    iterations = min(settings.max_iter, _TRIAL_ITERATIONS)
    return replace(recovery, settings=replace(settings, max_iter=iterations))


def with_weights(recovery: Recovery, **weights: float) -> Recovery:
    """Return the recovery with some of its prior's weights changed."""
    assert recovery.prior is not None
    return replace(recovery, prior=replace(recovery.prior, **weights))


@dataclass
class Search:
    """A walk over the weights that keeps whatever scores better."""

    trial: Trial
    template: Recovery
    auto_eta: bool
    workers: Workers

    def __post_init__(self) -> None:
        # The score of each set of weights that was tried, and the blend that gave it.
        self._tried: dict[tuple[tuple[str, float], ...], tuple[float, float]] = {}
        self._weights: dict[str, float] = {}
        self._bar = self.workers.bar(None, None, "trial")

    def _build(self, weights: dict[str, float]) -> Recovery:
        assert self.template.prior is not None
        fields, settings = dict(weights), self.template.settings
        threshold = fields.pop("threshold")
        if self.auto_eta:
            settings = replace(settings, eta=settings.alpha / threshold)
        return replace(
            self.template, settings=settings, prior=replace(self.template.prior, **fields)
        )

    def _try(self, weights: dict[str, float]) -> tuple[float, float]:
        key, trial = tuple(sorted(weights.items())), self.trial
        if key not in self._tried:
            images = trial.run(brief(self._build(weights))).images
            change = trial.estimate(self.template.gaussian) - images
            self._tried[key] = max((trial.judge(images + b * change), b) for b in _BLENDS)
            self._bar.update()
        return self._tried[key]

    def _score(self, **changes: float) -> float:
        return self._try({**self._weights, **changes})[0]

    def _climb(self, name: str, ladder: Sequence[float]) -> None:
        start = list(ladder).index(self._weights[name])
        for rungs in (ladder[start + 1 :], ladder[:start][::-1]):
            for value in rungs:
                gain = self._score(**{name: value}) - self._score()
                if gain > WORTHWHILE:
                    self._weights[name] = value
                elif not (name == "variance" and gain > -WORTHWHILE):  # It starts on a plateau.
                    break
            if self._weights[name] != ladder[start]:
                return

    def start(self, backgrounds: Sequence[float]) -> float:
        """Go to the best of a few typical priors, some for each background; return its score."""
        common = {"softness": 0.02, "spread": 0.6, "gaussian": 10, "variance": 0, "background": 0}
        plain = {"pull": 0, "threshold": 0.02, "trust": 1, "neighbours": 0.003, "freedom": 2}
        pulled = {"pull": 0.25, "threshold": 0.02, "trust": 0, "neighbours": 0.1, "freedom": 0.5}
        starts = [{**common, **plain}, {**common, **plain, "trust": 0, "gaussian": 0.3}]
        # The best threshold depends on the trust, and the walk moves only one weight at a time.
        starts.append({**starts[0], "trust": 0, "threshold": 0.005})
        starts.append({**starts[0], "trust": 1, "threshold": 0.01})
        for level in backgrounds:
            starts.append({**common, **pulled, "background": level})
            starts.append({**starts[-1], "pull": 0.06, "trust": 1, "threshold": 0.04})
        self._weights = max(starts, key=lambda start: self._score(**start))
        return self._score()

    def run(self, backgrounds: Sequence[float], noisy: bool, rounds: int) -> Recovery:
        """Return the best recovery found."""
        with self.workers.bar("Choosing the prior", None, "trial") as self._bar:
            self.start(backgrounds)
            ladders = {"variance": VARIANCES, **_LADDERS} if noisy else dict(_LADDERS)
            if not self._weights["pull"]:
                del ladders["pull"], ladders["softness"], ladders["spread"]
            if not self.auto_eta:
                del ladders["threshold"]
            for _ in range(rounds):
                before = self._score()
                for name, ladder in ladders.items():
                    if self._score() < _CAP - 0.1:
                        self._climb(name, ladder)
                if self._score() < before + 0.15:
                    break
        return with_weights(self._build(self._weights), blend=self._try(self._weights)[1])


def stop_sooner(trial: Trial, recovery: Recovery) -> Recovery:
    """Return the recovery that stops soonest, of those that are about as good as the best.

    From few measurements, the last iterations can even do harm: they sharpen a wrong guess.
    """
    most = recovery.settings.max_iter
    scores: dict[float, float] = {}
    for horizon in (*(h for h in _HORIZONS if h < most), math.inf):
        scores[horizon] = trial.score(with_weights(recovery, horizon=horizon))
        best = max(scores.values())
        if scores[horizon] < best:
            break
    floor = best - CLEAN_LOSS * max((best - 25) / 4, 1)  # Small errors make large decibels.
    recovery = with_weights(recovery, horizon=min(h for h in scores if scores[h] >= floor))
    for slack in (16, 4):
        if trial.score(looser := with_weights(recovery, slack=slack)) >= floor:
            return looser
    return recovery


def choose_emphasis(trial: Trial, recovery: Recovery, first: int) -> Array:
    """Return a factor for each filter: the best for those from ``first`` on, and 1 for the others.

    A stronger filter needs a smaller code, so it pays a lower penalty.
    """
    upper = (np.arange(recovery.filters.shape[1]) >= first)[:, None, None, None]
    best, top = np.ones(upper.shape, np.float32), -np.inf
    for factor in _EMPHASES if trial.rounds else ():
        emphasis = np.where(upper, np.float32(factor), np.float32(1))
        score = trial.score(brief(replace(recovery, filters=recovery.filters * emphasis)))
        if score < top - WORTHWHILE:
            break
        if score > top:
            best, top = emphasis, score
    return best
