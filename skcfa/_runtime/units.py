"""The change from the user's units to ours, in which images have a peak of about 1."""

from dataclasses import dataclass

import numpy as np

from skcfa._runtime.types import Array


@dataclass(frozen=True, eq=False)
class Units:
    """A pixel in the user's units is ``offset + scale · gains · pixel`` in ours.

    ``offset`` and ``gains`` are numbers, or arrays of shape ``(channels, 1, 1)``.
    """

    scale: float = 1.0
    offset: float | Array = 0.0
    gains: float | Array = 1.0

    def normalize(self, images: Array) -> Array:
        """Turn the user's planar images into ours."""
        return (images - self.offset) / (self.scale * self.gains)

    def restore(self, images: Array) -> Array:
        """Undo ``normalize``, in float64."""
        return images * np.float64(self.scale) * self.gains + self.offset

    def level(self, value: float) -> float | Array:
        """Return one of the user's values in our units, for each channel if they differ."""
        ours = np.asarray((value - self.offset) / (self.scale * self.gains))
        return ours.astype(np.float32) if ours.ndim else float(ours)
