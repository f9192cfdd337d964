"""A reweighted ℓ1 penalty on leaving a level that many pixels share::

weight · Σ |x - level| · softness / (softness + blur(|x̂ - level|)),    x̂ the last estimate
"""

from dataclasses import dataclass

import numpy as np

from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array


@dataclass(frozen=True)
class Background:
    """Draws pixels to ``level``, the more so where their neighbours are near it."""

    level: float = 0.0
    weight: float = 0.0
    softness: float = 0.03  # The distance from the level at which the weight halves.
    blur: float = 0.6  # In pixels.

    def weights(self, images: Array) -> Array:
        distance = blur(np.abs(images - self.level), self.blur)
        return np.asarray(self.weight * self.softness / (distance + self.softness))

    def prox(self, images: Array, weights: Array) -> Array:
        return np.asarray(images - np.maximum(np.minimum(images - self.level, weights), -weights))
