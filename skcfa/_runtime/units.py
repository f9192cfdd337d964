"""The change from the user's units to ours, in which images have a peak of about 1."""

from dataclasses import dataclass

import numpy as np

from skcfa._runtime.types import Array


@dataclass(frozen=True)
class Units:
    """A pixel of ours is ``scale`` of the user's."""

    scale: float = 1.0

    def normalize(self, images: Array) -> Array:
        """Turn the user's planar images into ours."""
        return images / self.scale

    def restore(self, images: Array) -> Array:
        """Undo ``normalize``, in float64."""
        return images * np.float64(self.scale)
