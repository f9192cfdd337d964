"""Choosing the prior's weights by trial, on images or on measurements that were held out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from skcfa._learning.trial import CAP, Trial
from skcfa._model.adaptive import AdaptiveRecovery
from skcfa._model.lasso import LassoRecovery
from skcfa._model.network import NetworkRecovery
from skcfa._noise.gaussian import GaussianNoise
from skcfa._priors.background import Background
from skcfa._priors.protocols import GaussianPrior
from skcfa._priors.stationary import Stationary
from skcfa._runtime.types import Array

_Sparse = TypeVar("_Sparse", AdaptiveRecovery, LassoRecovery)

WORTHWHILE = 0.02  # dB.
CLEAN_LOSS = 0.08  # dB that noiseless data may give up so that noisy data do well.
_TRIAL_ITERATIONS = 40
_HOPELESS = 2.0  # dB behind, at which a start's variants are not tried.
_HEAT = 12  # Images on which a candidate must nearly match the leader, to be tried on the others.


_BLURS = {0.01: 0.4, 0.02: 0.6, 0.04: 0.8, 0.08: 1.2}  # For each softness of the background.
# The values that each weight may take. The search walks along one ladder at a time.
_LADDERS: dict[str, Sequence[float]] = {
    "background": (0, 0.01, 0.03, 0.06, 0.12, 0.18, 0.25, 0.5, 1, 2),
    "softness": tuple(_BLURS),
    "threshold": (0.001, 0.0025, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32),
    "gaussian": (0, 0.3, 3, 10, 30, 100, 300),
    "mean": (0, 0.5, 1),
    "reweighting": (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0),
    "image_step": (0.25, 0.5, 1, 2, 4, 8),
}
VARIANCES = (0, *(2.0**power for power in range(-7, 7)))
_BLENDS = (0, 0.15, 0.3, 0.5, 0.7)
_EMPHASES = (0.125, 0.25, 0.5, 1, 2, 4)


def affordable(score: float) -> float:
    """Return the dB that a score may give up. Small errors make large decibels."""
    return CLEAN_LOSS * max((score - 25) / 4, 1) / 2


def brief(recovery: _Sparse) -> _Sparse:
    """Cut a recovery short. That saves time, and favours the weights that converge soon."""
    coding = replace(recovery.coding, max_iter=min(recovery.coding.max_iter, _TRIAL_ITERATIONS))
    return replace(recovery, coding=coding)


@dataclass
class Search:
    """A walk over the weights that keeps whatever scores better."""

    trial: Trial
    template: AdaptiveRecovery
    auto_eta: bool
    first_variance: float = 0  # Each start is tried with this too.

    def __post_init__(self) -> None:
        # The score of each set of weights that was tried, and the blend that gave it.
        self._tried: dict[tuple[tuple[str, float], ...], tuple[float, float]] = {}
        self._leader: Array | None = None  # Each image's mark under the best weights so far.
        self._weights: dict[str, float] = {}
        self._advance: Callable[[int], object] = lambda _: None

    def _build(self, weights: dict[str, float]) -> AdaptiveRecovery:
        coding = self.template.coding
        if self.auto_eta:
            coding = replace(coding, eta=coding.penalty.alpha / weights["threshold"])
        # What counts most is the pull far from the level, so the softness leaves that as it is.
        pull = weights["background"] * 0.02 / weights["softness"]
        return replace(
            self.template,
            coding=coding,
            background=Background(
                weights["level"], pull, weights["softness"], _BLURS[weights["softness"]]
            ),
            noise=GaussianNoise(weights["variance"]),
            gaussian_weight=weights["gaussian"],
            mean_weight=weights["mean"],
            reweighting=weights["reweighting"],
            image_step=weights["image_step"],
            stride=2 if weights["background"] else 1,  # Then it is the pixels that settle last.
        )

    def _race(self, recovery: AdaptiveRecovery) -> tuple[float, float]:
        trial, leader, marks = self.trial, self._leader, np.empty((len(_BLENDS), 0))
        heated = leader is not None and len(leader) >= 3 * _HEAT
        for some in (slice(_HEAT), slice(_HEAT, None)) if heated else (slice(None),):
            images = trial.run(recovery, some).images
            change = trial.estimate(recovery.gaussian)[some] - images
            marks = np.hstack([marks, [trial.marks(images + b * change, some) for b in _BLENDS]])
            best = int(marks.mean(axis=1).argmax())
            if leader is not None and len(marks.T) < len(leader):
                gains = marks[best] - leader[:_HEAT]
                if gains.mean() + 0.5 * gains.std() / _HEAT**0.5 < WORTHWHILE:
                    return float(leader.mean() + gains.mean()), _BLENDS[best]
        if leader is None or marks[best].mean() > leader.mean():
            self._leader = marks[best]
        return float(marks[best].mean()), _BLENDS[best]

    def _try(self, weights: dict[str, float]) -> tuple[float, float]:
        key = tuple(sorted(weights.items()))
        if key not in self._tried:
            self._tried[key] = self._race(brief(self._build(weights)))
            self._advance(1)
        return self._tried[key]

    def _score(self, **changes: float) -> float:
        return self._try({**self._weights, **changes})[0]

    def _climb(self, name: str, ladder: Sequence[float]) -> None:
        start = list(ladder).index(self._weights[name])
        for rungs in (ladder[start + 1 :], ladder[:start][::-1]):
            for value in rungs:
                gain = self._score(**{name: value}) - self._score()
                # A first estimate takes the measurements as exact, and passes on any noise.
                risky = name == "mean" and value > ladder[start]
                if gain > (affordable(self._score()) if risky else WORTHWHILE):
                    self._weights[name] = value
                elif not (name == "variance" and gain > -WORTHWHILE):  # It starts on a plateau.
                    break
            if self._weights[name] != ladder[start]:
                return

    def start(self, backgrounds: Sequence[float]) -> float:
        """Go to the best of a few typical priors, some for each background; return its score."""
        common = {"softness": 0.01, "gaussian": 10, "variance": 0, "level": 0}
        plain = {
            "background": 0,
            "threshold": 0.02,
            "mean": 1,
            "reweighting": 0.003,
            "image_step": 2,
        }
        flat = {
            "background": 0.18,
            "threshold": 0.02,
            "mean": 0,
            "reweighting": 0.1,
            "image_step": 0.5,
        }
        starts = []  # The likelier first, so that the others drop out soon.
        for level in backgrounds:
            starts.append({**common, **flat, "level": level})
            starts.append({**starts[-1], "background": 0.25, "softness": 0.02})
            starts.append({**starts[-1], "background": 0.06, "mean": 1, "threshold": 0.04})
        starts.append(first := {**common, **plain})
        scores = [self._score(**start) for start in starts]
        if scores[-1] > max(scores) - _HOPELESS:
            starts.append({**first, "mean": 0, "gaussian": 0.3})
            # The best threshold depends on the mean, and the walk moves one weight at a time.
            starts.append({**first, "mean": 0, "threshold": 0.005})
            starts.append({**first, "mean": 1, "threshold": 0.01})
        starts += [{**start, "variance": self.first_variance} for start in starts]
        self._weights = max(starts, key=lambda start: self._score(**start))
        return self._score()

    @property
    def has_background(self) -> bool:
        """Whether the best prior so far has one. A search can then gain far more on its start."""
        return bool(self._weights["background"])

    def run(self, backgrounds: Sequence[float], noisy: bool, rounds: int) -> AdaptiveRecovery:
        """Return the best recovery found."""
        with self.trial.workers.bar("Choosing the prior", None, "trial") as self._advance:
            self.start(backgrounds)
            ladders = {"variance": VARIANCES, **_LADDERS} if noisy else dict(_LADDERS)
            if not self._weights["background"]:
                del ladders["background"], ladders["softness"]
            if not self.auto_eta:
                del ladders["threshold"]
            for _ in range(rounds):
                before = self._score()
                for name, ladder in ladders.items():
                    if self._score() < CAP - 0.1:
                        self._climb(name, ladder)
                if self._score() < before + 0.15:
                    break
        return replace(self._build(self._weights), blend=self._try(self._weights)[1])


def choose_covariance(trial: Trial, recovery: AdaptiveRecovery) -> AdaptiveRecovery:
    """Use the whole covariance if it is worth its time, as where it knows the gaps in print."""
    both, some = (recovery, replace(recovery, whole_covariance=True)), slice(_HEAT)
    cut, whole = (trial.marks(trial.run(brief(one), some).images, some).mean() for one in both)
    return both[bool(whole > cut + 2 * CLEAN_LOSS + affordable(cut))]


def choose_flattening(trial: Trial, recovery: AdaptiveRecovery) -> AdaptiveRecovery:
    """Mix in total variation's image, where its errors cancel enough of the recovery's own."""
    if recovery.background.weight:
        return recovery
    images = trial.run(recovery).images
    change = recovery.flattened(images, trial.sensor) - images
    scores = {b: trial.judge(images + b * change) - 2 * CLEAN_LOSS * (b > 0) for b in _BLENDS}
    return replace(recovery, flattening=max(scores, key=scores.__getitem__))


def with_gaussian(network: NetworkRecovery, gaussian: GaussianPrior) -> NetworkRecovery:
    """Return the network with some statistics, unless they say nothing of these images."""
    return replace(network, gaussian=None if isinstance(gaussian, Stationary) else gaussian)


def choose_blend(
    trial: Trial, network: NetworkRecovery, gaussian: GaussianPrior
) -> tuple[NetworkRecovery, float]:
    """Return the network with its best share of a Gaussian's estimates, and the score."""
    network = with_gaussian(network, gaussian)
    images, first = trial.run(network).images, trial.estimate(gaussian)
    scores = {0.0: trial.judge(images)}
    for blend in (*_BLENDS[1:], 0.85) if network.gaussian else ():
        mixed = replace(network, blend=blend).blended(images, first, trial.sensor)
        scores[blend] = trial.judge(mixed) - CLEAN_LOSS
    blend = max(scores, key=scores.__getitem__)
    used = blend or network.is_guided(trial.sensor)
    return replace(network, gaussian=gaussian if used else None, blend=blend), scores[blend]


def choose_emphasis(trial: Trial, recovery: _Sparse, filters: Array, upper: Array) -> Array:
    """Return a factor for each filter: the best for those marked ``upper``, and 1 for the others.

    A stronger filter needs a smaller code, so it pays a lower penalty. The factor is 0 if the
    first layer's ``recovery`` is about as good.
    """
    upper = upper[:, None, None, None]
    best, top = np.ones(upper.shape, np.float32), -np.inf
    optional = isinstance(recovery, AdaptiveRecovery) and not upper.all() and trial.rounds
    some = slice(_HEAT if optional else None)  # Upper filters are large, and slow to try.

    def mark(filters: Array) -> float:
        images = trial.run(brief(replace(recovery, filters=filters)), some).images
        return float(trial.marks(images, some).mean())

    floor = mark(recovery.filters) + 2 * CLEAN_LOSS if optional else -np.inf
    for factor in _EMPHASES if trial.rounds else ():
        emphasis = np.where(upper, np.float32(factor), np.float32(1))
        score = mark(filters * emphasis)
        if score < top + WORTHWHILE * (-1 if top > floor else 1):
            break
        if score > top:
            best, top = emphasis, score
    return best if top >= floor else best * ~upper
