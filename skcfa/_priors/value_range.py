"""The constraint ``low ≤ x ≤ high``."""

from dataclasses import dataclass

import numpy as np

from skcfa._runtime.types import Array


@dataclass(frozen=True)
class ValueRange:
    """Bounds on every pixel."""

    low: float = -np.inf
    high: float = np.inf

    def project(self, images: Array) -> Array:
        return np.clip(images, self.low, self.high)

    def weights(self, images: Array) -> Array:
        return np.ones(len(images), np.float32)

    def prox(self, images: Array, weights: Array) -> Array:
        return self.project(images)
