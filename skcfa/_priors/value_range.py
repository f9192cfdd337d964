"""The constraint ``low ≤ x ≤ high``."""

from dataclasses import dataclass

import numpy as np

from skcfa._runtime.types import Array
from skcfa._runtime.units import Units


@dataclass(frozen=True)
class ValueRange:
    """Bounds on every pixel, which may differ by channel."""

    low: float | Array = -np.inf
    high: float | Array = np.inf

    def __bool__(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    def at_least(self, low: float | Array) -> "ValueRange":
        """Return the range without what lies below ``low``."""
        return ValueRange(np.maximum(self.low, low, dtype=np.float32), self.high)

    def project(self, images: Array) -> Array:
        return images.clip(self.low, self.high)


def bounds_in(units: Units, value_range: tuple[float, float] | None) -> ValueRange:
    """Return one of the user's ranges in our units."""
    return ValueRange(*map(units.level, value_range or ()))
