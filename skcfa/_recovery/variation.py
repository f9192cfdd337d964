"""Recovery by total variation, which assumes the least."""

from dataclasses import dataclass, replace

from skcfa._dictionary.admm import Solution
from skcfa._priors.stationary import Stationary
from skcfa._priors.total_variation import TotalVariation
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.plug_and_play import noise_in
from skcfa._recovery.primal_dual import primal_dual
from skcfa._runtime.geometry import image_deviation
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_PEAK = 4  # Standard deviations of an image.
_SLOPE = 0.4  # The typical difference of neighbours, in those: the Laplace prior's scale.


@dataclass(frozen=True)
class VariationRecovery:
    """It follows each image's own scale."""

    bounds: ValueRange
    noise: float | None
    max_iter: int = 800

    name = "total variation"

    def with_noise(self, level: float | None) -> "VariationRecovery":
        return replace(self, noise=level)

    def _levels(self, data: Array, sensor: Sensor) -> Array:
        return noise_in(data, sensor, self.noise or 0.0)

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        noise = self._levels(data, sensor)
        start = Stationary().denoised(data, sensor, noise)
        deviation = image_deviation(start)
        weight = noise[..., None, None] ** 2 / (_SLOPE * deviation)
        arguments = TotalVariation(), start, data, sensor, self.max_iter
        return Solution.of(
            primal_dual(*arguments, weight=weight, peak=_PEAK * deviation, bounds=self.bounds)
        )
