"""Recovery by a few iterations that were trained for one sensing, as format 1 stored them."""

from dataclasses import dataclass, replace

from skcfa._dictionary.admm import Solution
from skcfa._dictionary.coding import Coding
from skcfa._dictionary.stack import Stack
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.types import Array
from skcfa._storage.retired.adaptive import AdaptiveRecovery
from skcfa._storage.retired.iterations import Constants, Iterations, unroll
from skcfa._storage.retired.noise import GaussianNoise
from skcfa.sensing._sensor import Sensor


def _constants(base: AdaptiveRecovery) -> Constants:
    """Return what the iterations take over from the recovery that they start as."""
    assert isinstance(base.noise, GaussianNoise)
    bounds, ground, shift = base.bounds, base.background, base.noise.variance / base.image_step
    return Constants(bounds.low, bounds.high, bool(ground.weight), ground.level, ground.blur, shift)


@dataclass(frozen=True, eq=False)
class UnrolledRecovery:
    """``base`` gives the first estimate, and serves the sizes that its statistics do not suit."""

    base: AdaptiveRecovery
    iterations: Iterations

    def with_dictionary(self, stack: Stack, coding: Coding, channels: int) -> "UnrolledRecovery":
        return replace(self, base=self.base.with_dictionary(stack, coding, channels))

    def with_noise(self, level: float | None) -> None:
        return None

    def with_bounds(self, bounds: ValueRange) -> "UnrolledRecovery":
        return replace(self, base=self.base.with_bounds(bounds))

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        if not self.base.gaussian.suits(sensor.shape):
            return self.base(data, sensor)
        start = self.base.gaussian.estimate(data, sensor)
        return Solution.of(unroll(self.iterations, _constants(self.base), data, sensor, start))
