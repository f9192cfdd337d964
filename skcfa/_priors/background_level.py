"""A level that many pixels share, which models that were stored in formats 1 and 2 have learned.

Digits, for example, are exactly black outside their strokes. The pretrained network does not know
that, and leaves a faint haze there. No new fit makes this, as the factor model learns it by itself.
"""

from dataclasses import dataclass

import numpy as np

from skcfa._priors.protocols import Channels, Denoiser
from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array

# These two were chosen on training digits of MNIST and of scikit-learn, at many sampling rates.
_REACH = 2.2  # The distance from the level, over σ, at which half of that distance is kept.
_MOST_REACH = 0.06  # That distance at most, in our units. In strong noise more would erase detail.
# The distance is blurred by this many pixels, so that a pixel's neighbours count too. A signal gets
# more, as it may only be crossing the level.
_PICTURE_BLUR = 0.35
_SIGNAL_BLUR = 3.0


@dataclass(frozen=True, eq=False)
class WithBackground:
    """Another denoiser, whose result is drawn to ``level`` wherever it is close to that."""

    denoiser: Denoiser
    level: float

    @property
    def name(self) -> str:
        return self.denoiser.name

    def __call__(
        self, images: Array, sigma: Array, *, view: int = 0, channels: Channels = Channels.COLOURS
    ) -> Array:
        excess = self.denoiser(images, sigma, view=view, channels=channels) - self.level
        reach = np.minimum(_REACH * sigma, _MOST_REACH)
        width = _PICTURE_BLUR if images.shape[2] > 1 else _SIGNAL_BLUR
        odds = (blur(np.abs(excess), width) / reach) ** 4
        return np.asarray(self.level + excess * (1 - 1 / (1 + odds)), np.float32)
