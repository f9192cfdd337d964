"""A prior is a guess, and each image can refute it.

The solvers measure their own error. Where that stands out from the errors seen in ``fit``, the
image is recovered again with priors that assume less, and a smaller error wins.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from skcfa._model.denoising import DenoiserRecovery
from skcfa._model.recovery import Recovery
from skcfa._model.variation import VariationRecovery
from skcfa._model.verdict import Verdict
from skcfa._noise.spikes import find_spikes, may_hold_spikes
from skcfa._priors.network import untrained_prior
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import image_deviation
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, Shape
from skcfa._solvers.admm import Solution
from skcfa.sensing._coherence import coherence
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._subsets import WithoutReadings

_VARIATION_STEPS = 800
_MARGIN, _LEAD = 1.5, 1.2  # The factors by which an error stands out, and another is smaller.
_NEGLIGIBLE = 0.01  # An error, over the image's deviation.


def _relative_errors(solution: Solution) -> Array:
    return np.asarray(solution.errors[:, 0] / (image_deviation(solution.images).ravel() + 1e-4))


def error_limit(usual: Solution) -> float:
    """Return the error past which an image is unlike those that were recovered."""
    return max(_MARGIN * float(_relative_errors(usual).max()), _NEGLIGIBLE)


@dataclass(frozen=True, eq=False)
class Checks:
    """What the user has stated, and what is expected of the recovery."""

    bounds: ValueRange = ValueRange()
    noise: float | None = None
    limit: float = np.inf  # Of the error, over the image's deviation.
    memo: Memo = field(default_factory=Memo, repr=False)

    @property
    def span(self) -> float:
        """The most that an image's values are known to cover."""
        return float(np.max(np.subtract(self.bounds.high, self.bounds.low)))

    def __call__(self, recovery: Recovery, data: Array, sensor: Sensor) -> tuple[Array, Array]:
        """Return the images, and the ``Verdict`` on each."""
        if not sensor.shared:
            pairs = [self(recovery, *one) for one in each_image(data, sensor)]
            return np.concatenate([x for x, _ in pairs]), np.concatenate([v for _, v in pairs])
        images = np.empty((len(data), *sensor.shape), np.float32)
        verdicts = np.zeros(len(data), int)
        span = min(self.span, 2.0 if np.isfinite(self.limit) else np.inf)  # A fit's peak is 1.
        for i in np.flatnonzero(may_hold_spikes(data, sensor)):
            if len(readings := find_spikes(data[i : i + 1], sensor, span)):
                rest = WithoutReadings(sensor, readings)
                (images[i],), (verdict,) = self.recover(recovery, rest.keep(data[i : i + 1]), rest)
                verdicts[i] = verdict | Verdict.SPIKES
        if (tame := verdicts == 0).any():
            images[tame], verdicts[tame] = self.recover(recovery, data[tame], sensor)
        if np.isinf(span) and coherence(sensor).mean_share.max() < 1e-4:
            verdicts |= Verdict.UNSEEN_MEAN
        return images, verdicts

    def recover(self, recovery: Recovery, data: Array, sensor: Sensor) -> tuple[Array, Array]:
        """As a call, for a shared sensor, with every reading taken as sound."""
        solution = recovery(data, sensor)
        if (diverged := solution.diverged).any():
            solution.images[diverged] = self._variation(self.bounds)(data[diverged], sensor).images
        images, verdicts = self._check(recovery, data, sensor, solution)
        return images, verdicts | diverged * int(Verdict.DIVERGED)

    def stands_out(self, solution: Solution) -> Array:
        """Tell which images have more error than those of ``fit`` led one to expect."""
        return _relative_errors(solution) > self.limit

    def _variation(self, bounds: ValueRange) -> VariationRecovery:
        return VariationRecovery(bounds, self.noise, _VARIATION_STEPS)

    def _others(self, own: DenoiserRecovery, shape: Shape) -> Iterator[DenoiserRecovery]:
        """Yield recoveries that assume less: nothing of the exposure, then nothing of ``fit``."""
        guessed, stated = own.bounds, self.bounds
        low = np.maximum(np.where(guessed.low >= 0, 0, -np.inf), stated.low).astype(np.float32)
        plain = replace(own, bounds=replace(stated, low=low), gaussian=None)
        yield plain
        prior = self.memo.get(shape, lambda: untrained_prior(shape))
        yield replace(plain, prior=prior, bounds=stated)

    def _check(
        self, recovery: Recovery, data: Array, sensor: Sensor, solution: Solution
    ) -> tuple[Array, Array]:
        assert isinstance(recovery, DenoiserRecovery)
        images, errors, verdicts = solution.images, solution.errors[:, 0], np.zeros(len(data), int)
        for other in self._others(recovery, sensor.shape):
            if len(some := np.flatnonzero(self.stands_out(solution))):
                found = other(data[some], sensor)
                wins = (_LEAD * found.errors[:, 0] < errors[some]) & ~found.diverged
                images[some[wins]], errors[some[wins]] = found.images[wins], found.errors[wins, 0]
                verdicts[some[wins]] = Verdict.REPLACED
        return images, verdicts
