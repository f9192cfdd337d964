"""White Gaussian noise of deviation σ: ``½‖y - A x‖² / (weight · σ)``.

Beside an ℓ1 prior the best variance grows as σ and not as its square, as the lasso's penalty does.
"""

from dataclasses import dataclass

from skcfa._noise.estimate import noise_levels
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor


@dataclass(frozen=True)
class ProportionalNoise:
    """``level`` is σ in the user's measurements of our images, or None to estimate each image's."""

    weight: float
    level: float | None = None

    def start(self, data: Array, sensor: Sensor) -> Array:
        return self.weight * noise_levels(self.level, data, sensor)

    def update(self, variance: Array, dual_norm: Array, step: float) -> Array:
        return variance
