"""The sparse prior's data terms: ``½‖y - A x‖² / variance``."""

from dataclasses import dataclass

import numpy as np

from skcfa._runtime.types import Array
from skcfa._storage.retired.noise_level import noise_levels
from skcfa.sensing._sensor import Sensor


@dataclass(frozen=True)
class GaussianNoise:
    """Noise of at least ``variance``.

    With a ``dual_bound``, the variance rises until the dual is that small, so that the misfit is
    paid for by its norm and not its square. Like the square-root lasso's, that weight suits every
    level of noise, and is exact without any.
    """

    variance: float = 0.0
    dual_bound: float = np.inf

    def start(self, data: Array, sensor: Sensor) -> Array:
        return np.full((len(data), 1), self.variance, np.float32)

    def update(self, variance: Array, dual_norm: Array, step: float) -> Array:
        if np.isinf(self.dual_bound):
            return variance
        excess = np.minimum(dual_norm / self.dual_bound - 1, 1)
        return np.asarray(np.maximum(variance + 0.25 * (step + variance) * excess, 0))


@dataclass(frozen=True)
class ProportionalNoise:
    """A variance that follows the noise's deviation σ: ``weight · σ · (σ / pivot) ** excess``.

    ``level`` is σ in the user's measurements of our images, or None to estimate each image's.
    """

    weight: float
    level: float | None = None
    pivot: float = 1.0
    excess: float = 0.0

    def start(self, data: Array, sensor: Sensor) -> Array:
        levels = noise_levels(self.level, data, sensor)
        return self.weight * levels * (levels / self.pivot) ** self.excess

    def update(self, variance: Array, dual_norm: Array, step: float) -> Array:
        return variance
