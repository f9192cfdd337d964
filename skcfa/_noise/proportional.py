"""White Gaussian noise of deviation σ: ``½‖y - A x‖² / variance``, with a variance that follows σ.

Beside an ℓ1 prior the best variance grows as σ, as the lasso's penalty does, and beside a Gaussian
one as σ². For their sum it is ``weight · σ · (σ / pivot) ** excess``.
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
    pivot: float = 1.0
    excess: float = 0.0

    def start(self, data: Array, sensor: Sensor) -> Array:
        levels = noise_levels(self.level, data, sensor)
        return self.weight * levels * (levels / self.pivot) ** self.excess

    def update(self, variance: Array, dual_norm: Array, step: float) -> Array:
        return variance
