"""A prior is a guess, and each image can refute it.

Every recovery is screened by a few numbers that cost next to nothing. An image that fails the
screen has its measurements held out in turn, and goes to whichever priors predict them best.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from skcfa._model.network import NetworkRecovery
from skcfa._model.recovery import Recovery
from skcfa._model.rescaled import Rescaled
from skcfa._model.screen import Expectation, is_cartoon, may_be_aliased
from skcfa._model.variation import VariationRecovery
from skcfa._model.verdict import Verdict
from skcfa._noise.estimate import noise_levels
from skcfa._noise.spikes import find_spikes, may_hold_spikes
from skcfa._priors.network import NetworkPrior, suits_network
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array
from skcfa._solvers.admm import Solution
from skcfa.sensing._coherence import coherence
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._subsets import SomeRows, WithoutReadings, hold_out

_Method = Callable[[Array, Sensor], Solution]

_FEWEST_MEASUREMENTS = 20  # With fewer, a tenth of them decides nothing.
_HELD_VALUES, _MOST_FOLDS = 55, 3
# The fitted prior's error over total variation's, that spares the network a trial.
_CLEAR_WIN = 0.6
_NOISE_ONLY, _TIE = 2.0, 1.15  # Over the noise's variance, and over the least squared error.
_VARIATION_TRIAL, _VARIATION_FINAL = 200, 800  # Iterations.


def _held_out_errors(method: _Method, data: Array, sensor: Sensor) -> tuple[Array, int]:
    """Return each image's mean squared error in held-out measurements, and their number."""
    missed: list[Array] = []
    while len(missed) < _MOST_FOLDS and sum(part.shape[1] for part in missed) < _HELD_VALUES:
        kept, held = hold_out(sensor, len(missed))
        part = sensor.memo.get(("fold", len(missed)), partial(SomeRows, sensor, kept))
        images = method(data.take(kept, axis=1), part).images
        missed.append((sensor.forward(images) - data).take(held, axis=1))
    errors = np.concatenate(missed, axis=1).astype(np.float64)
    return np.nan_to_num(np.mean(errors**2, axis=1), nan=np.inf) + 1e-30, errors.shape[1]


@dataclass(frozen=True, eq=False)
class Checks:
    """What the user has stated, and what is expected of a prior that was fitted."""

    bounds: ValueRange = ValueRange()
    noise: float | None = None
    expectation: Expectation | None = None  # None for the shipped network, which expects nothing.
    memo: Memo = field(default_factory=Memo, repr=False)

    def __call__(self, recovery: Recovery, data: Array, sensor: Sensor) -> tuple[Array, Array]:
        """Return the images, and the ``Verdict`` on each."""
        if not sensor.shared:
            pairs = [self(recovery, *one) for one in each_image(data, sensor)]
            return np.concatenate([x for x, _ in pairs]), np.concatenate([v for _, v in pairs])
        images, verdicts = (
            np.empty((len(data), *sensor.shape), np.float32),
            np.zeros(len(data), int),
        )
        span = float(np.max(np.subtract(self.bounds.high, self.bounds.low)))
        span = min(span, 2 * abs(self.expectation.typical.span)) if self.expectation else span
        for i in np.flatnonzero(may_hold_spikes(data, sensor)):
            if len(readings := find_spikes(data[i : i + 1], sensor, span)):
                rest = WithoutReadings(sensor, readings)
                (images[i],), (verdict,) = self.recover(recovery, rest.keep(data[i : i + 1]), rest)
                verdicts[i] = verdict | Verdict.SPIKES
        if (tame := verdicts == 0).any():
            images[tame], verdicts[tame] = self.recover(recovery, data[tame], sensor)
        if not self.expectation and np.isinf(span) and coherence(sensor).mean_share.max() < 1e-4:
            verdicts |= Verdict.UNSEEN_MEAN
        return images, verdicts

    def recover(self, recovery: Recovery, data: Array, sensor: Sensor) -> tuple[Array, Array]:
        """As a call, for a shared sensor, with every reading taken as sound."""
        solution = recovery(data, sensor)
        images, verdicts = solution.images, solution.diverged * int(Verdict.DIVERGED)
        if (diverged := solution.diverged).any():
            images[diverged] = self._variation(self.bounds)(data[diverged], sensor).images
        if sensor.n_measurements < _FEWEST_MEASUREMENTS:
            return images, verdicts
        if self.expectation:
            suspect = self.expectation.is_broken(data, sensor, solution)
        else:
            suspect = is_cartoon(images, sensor) | may_be_aliased(sensor)
        if (suspect := suspect & ~diverged & data.any(axis=1)).any():
            images[suspect], verdicts[suspect] = self._contest(
                recovery, data[suspect], sensor, images[suspect]
            )
        return images, verdicts

    def _variation(self, bounds: ValueRange, max_iter: int = _VARIATION_FINAL) -> VariationRecovery:
        return VariationRecovery(bounds, self.noise, max_iter)

    def _contest(
        self, recovery: Recovery, data: Array, sensor: Sensor, first: Array
    ) -> tuple[Array, Array]:
        """Blend the priors' images by the evidence for each. ``first`` is the recovery's own."""
        ranges = [self.bounds]
        if np.all(np.isinf(self.bounds.low)):  # Light is seldom negative: the trial will tell.
            ranges.append(replace(self.bounds, low=0.0))
        methods: dict[str, _Method] = {"own": recovery}
        methods |= {
            f"variation {i}": self._variation(r, _VARIATION_TRIAL) for i, r in enumerate(ranges)
        }
        if self.expectation:
            methods["rescaled"] = Rescaled(
                recovery, self.expectation.typical, methods["variation 0"], self.bounds
            )
        trials = {name: _held_out_errors(method, data, sensor) for name, method in methods.items()}
        errors, count = {name: found for name, (found, _) in trials.items()}, trials["own"][1]
        if self.expectation:  # Held-out values that are missed only by their noise refute nothing.
            floor = _NOISE_ONLY * noise_levels(self.noise, data, sensor)[:, 0] ** 2
            level = errors["own"] < np.minimum(floor, _TIE * np.min([*errors.values()], axis=0))
            errors["own"][level] = 1e-30
        if self.expectation and suits_network(sensor.shape):
            shipped = self.memo.get("shipped", NetworkPrior.shipped)
            methods["network"] = NetworkRecovery(shipped, self.bounds, self.noise)
            errors["network"] = np.full(len(data), np.inf)
            rival = np.min([errors[f"variation {i}"] for i in range(len(ranges))], axis=0)
            if (open_ := np.minimum(errors["own"], errors["rescaled"]) > _CLEAR_WIN * rival).any():
                errors["network"][open_] = _held_out_errors(
                    methods["network"], data[open_], sensor
                )[0]
        methods |= {f"variation {i}": self._variation(r) for i, r in enumerate(ranges)}

        # The likelihood of the held-out values, tempered, as they are not independent.
        logs = np.log([errors[name] for name in methods])
        weights = np.exp(min(count / 8, 30) * (logs.min(axis=0) - logs))
        weights *= weights > 0.1
        weights /= weights.sum(axis=0)
        shares, images = dict(zip(methods, weights, strict=True)), np.zeros_like(first)
        for name, share in shares.items():
            if (used := share > 0).any():
                found = first[used] if name == "own" else methods[name](data[used], sensor).images
                images[used] += share[used, None, None, None] * found
        if not self.expectation:
            return images, np.zeros(len(data), int)
        causes = np.where(shares["rescaled"] > 0.5, Verdict.RESCALED, Verdict.REPLACED)
        return images, causes * (shares["own"] == 0)
