"""The checks of format 2. Every recovery is screened by a few numbers. An image that fails the
screen has its measurements held out in turn, and goes to whichever priors predict them best.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._priors.network import NetworkPrior, suits_network
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.candidates import Expectations, Found
from skcfa._recovery.data_term import DataTerm
from skcfa._recovery.noise import photon_level, variances
from skcfa._recovery.plain import VariationRecovery
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.protocol import Recovery, Solver
from skcfa._recovery.report import Flags, blank_reports
from skcfa._runtime.types import Array
from skcfa._storage.retired.network import NetworkRecovery
from skcfa._storage.retired.noise_level import estimate_level, noise_levels
from skcfa._storage.retired.rescaled import Rescaled
from skcfa._storage.retired.screen import Expectation, is_cartoon, may_be_aliased
from skcfa.sensing._coherence import coherence
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._subsets import SomeRows, hold_out

_Method = Callable[[Array, Sensor], Solution]

_FEWEST_MEASUREMENTS = 20  # With fewer, a tenth of them decides nothing.
_HELD_VALUES, _MOST_FOLDS = 55, 3
# The fitted prior's error over total variation's, that spares the network a validation.
_CLEAR_WIN = 0.6
_CLEAR_LEAD = 0.8  # The same, that spares a contest.
_NOISE_ONLY, _TIE = 2.0, 1.15  # Over the noise's variance, and over the least squared error.
_VARIATION_HEAT, _VARIATION_TRIAL, _VARIATION_FINAL = 80, 200, 800  # Iterations.


class _Variation(VariationRecovery):
    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        return Solution.of(self.estimate(data, sensor, noise_levels(self.noise, data, sensor)))


def _fold_errors(method: _Method, data: Array, sensor: Sensor, fold: int) -> Array:
    """Return each image's mean squared error in one fold of held-out measurements."""
    kept, held = hold_out(sensor, fold)
    part = sensor.memo.get(("fold", fold), partial(SomeRows, sensor, kept))
    missed = sensor.forward(method(data.take(kept, axis=1), part).images) - data
    errors = np.mean(missed.take(held, axis=1).astype(np.float64) ** 2, axis=1)
    return np.asarray(np.nan_to_num(errors, nan=np.inf) + 1e-30)


def _folds(sensor: Sensor) -> tuple[int, int]:
    """Return the number of folds in a contest, and of the measurements in each."""
    size = len(hold_out(sensor)[1])
    return min(-(-_HELD_VALUES // size), _MOST_FOLDS), size


def _held_out_errors(method: _Method, data: Array, sensor: Sensor, some: Array) -> Array:
    """Return the mean over the folds for ``some`` images, and infinity for the others."""
    errors = np.full(len(data), np.inf)
    if some.any():
        folds = range(_folds(sensor)[0])
        errors[some] = np.mean([_fold_errors(method, data[some], sensor, i) for i in folds], axis=0)
    return errors


@dataclass(frozen=True, eq=False)
class Screen(Expectations):
    """What is expected of a prior that was fitted."""

    expectation: Expectation | None = (
        None  # None for the pretrained network, which expects nothing.
    )

    @property
    def span(self) -> float:
        typical = 2 * abs(self.expectation.typical.span) if self.expectation else np.inf
        return min(super().span, typical)

    def others(self, first: Recovery, found: Found) -> Iterator[tuple[Solver, Array]]:
        return iter(())

    def solve(self, solver: Solver, term: DataTerm) -> tuple[Solver, Solution, Array]:
        data, sensor, screen, recovery = term.data, term.sensor, self, cast(Recovery, solver)
        if (counts := term.counts) is not None:
            even = sensor.prepare(2 * np.sqrt(variances(counts)))  # Anscombe's transform.
            found = (estimate_level(even, sensor) * sensor.gain)[0, 0] * variances(
                counts
            ).mean() ** 0.5
            screen = replace(self, noise=photon_level(counts, float(found)))
            recovery = recovery.with_noise(screen.noise) or recovery
            if isinstance(recovery, DenoiserRecovery):
                recovery = term.mapped(recovery)
        solution = recovery(data, sensor)
        if (diverged := solution.diverged).any():
            solution.images[diverged] = screen._variation(self.bounds)(
                data[diverged], sensor
            ).images
        images, reports = screen._check(recovery, data, sensor, solution)
        reports["flags"][diverged] = Flags.LAST_RESORT
        return recovery, Solution.of(images), reports

    def _check(
        self, recovery: Recovery, data: Array, sensor: Sensor, solution: Solution
    ) -> tuple[Array, Array]:
        images, diverged, reports = solution.images, solution.diverged, blank_reports(len(data))
        if sensor.n_measurements < _FEWEST_MEASUREMENTS:
            return images, reports
        if self.expectation:
            suspect, grave = self.expectation.broken(data, sensor, solution)
            if (mild := suspect & ~grave).any():
                suspect[mild] = ~self._wins_heat(recovery, data[mild], sensor)
        else:
            suspect = is_cartoon(images, sensor) | may_be_aliased(sensor)
        if (suspect := suspect & ~diverged & data.any(axis=1)).any():
            images[suspect], reports["flags"][suspect] = self._contest(
                recovery, data[suspect], sensor, images[suspect]
            )
        return images, reports

    def _variation(self, bounds: ValueRange) -> _Variation:
        return _Variation(bounds, self.noise, _VARIATION_FINAL)

    def _ranges(self) -> list[ValueRange]:
        """Light is seldom negative: the validation will tell."""
        open_ = np.all(np.isinf(self.bounds.low))
        return [self.bounds, replace(self.bounds, low=0.0)] if open_ else [self.bounds]

    def _wins_heat(self, recovery: Recovery, data: Array, sensor: Sensor) -> Array:
        """Tell which images are spared a contest, by a lead over total variation in few folds.

        Most that stand out a little are only hard, and a contest would cost ten times as much.
        """
        bounds = self._ranges()[
            -1 if self.expectation and self.expectation.typical.level >= 0 else 0
        ]
        rival = _Variation(bounds, self.noise or 0.0, _VARIATION_HEAT)
        (folds, size), won = _folds(sensor), np.zeros(len(data), bool)
        totals = np.zeros((2, len(data)))
        for fold in range(folds):
            totals[:, ~won] += [
                _fold_errors(m, data[~won], sensor, fold) for m in (recovery, rival)
            ]
            chance = np.exp(2 / np.sqrt(size * (fold + 1)))  # The ratio's standard deviation.
            won |= chance * totals[0] < _CLEAR_LEAD * totals[1]
            if won.all():
                break
        return np.asarray(totals[0] < _CLEAR_LEAD * totals[1])

    def _contest(
        self, recovery: Recovery, data: Array, sensor: Sensor, first: Array
    ) -> tuple[Array, Array]:
        """Blend the priors' images by the evidence for each. ``first`` is the recovery's own."""
        noise, everyone = noise_levels(self.noise, data, sensor)[:, 0], np.ones(len(data), bool)
        plain = {f"variation {i}": self._variation(r) for i, r in enumerate(self._ranges())}
        entrants = dict.fromkeys(["own", *plain], everyone)
        rough = plain["variation 0"]
        if self.noise is None and coherence(sensor).incoherent:
            # Thin lines have a spectrum as flat as noise's, so the estimate is a guess too.
            exact = {f"exact {name}": replace(one, noise=0.0) for name, one in plain.items()}
            entrants |= dict.fromkeys(exact, noise > 0)
            plain, rough = plain | exact, exact["exact variation 0"]
        methods: dict[str, _Method] = {"own": recovery}
        methods |= {name: replace(one, max_iter=_VARIATION_TRIAL) for name, one in plain.items()}
        if self.expectation:
            rough = replace(rough, max_iter=_VARIATION_TRIAL)
            methods["rescaled"] = Rescaled(recovery, self.expectation.typical, rough, self.bounds)
            entrants["rescaled"] = everyone
        errors = {n: _held_out_errors(methods[n], data, sensor, entrants[n]) for n in methods}
        if self.expectation:  # Held-out values that are missed only by their noise refute nothing.
            least = np.min([*errors.values()], axis=0)
            errors["own"][errors["own"] < np.minimum(_NOISE_ONLY * noise**2, _TIE * least)] = 1e-30
        if self.expectation and suits_network(sensor.shape):
            pretrained = self.memo.get("pretrained", NetworkPrior.pretrained)
            methods["network"] = NetworkRecovery(pretrained, self.bounds, self.noise)
            rival = np.min([errors[name] for name in plain], axis=0)
            open_ = np.minimum(errors["own"], errors["rescaled"]) > _CLEAR_WIN * rival
            errors["network"] = _held_out_errors(methods["network"], data, sensor, open_)
        methods |= plain

        # The likelihood of the held-out values, tempered, as they are not independent.
        logs = np.log([errors[name] for name in methods])
        weights = np.exp(min(math.prod(_folds(sensor)) / 8, 30) * (logs.min(axis=0) - logs))
        weights *= weights > 0.1
        weights /= weights.sum(axis=0)
        shares, images = dict(zip(methods, weights, strict=True)), np.zeros_like(first)
        for name, share in shares.items():
            if (used := share > 0).any():
                found = first[used] if name == "own" else methods[name](data[used], sensor).images
                images[used] += share[used, None, None, None] * found
        if not self.expectation:
            return images, np.zeros(len(data), int)
        return images, int(Flags.OUT_OF_RANGE) * (shares["own"] == 0)
