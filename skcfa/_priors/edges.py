"""Total variation as a second opinion, for models of signals that were stored in formats 1 and 2.

Those models found sharp edges with their ℓ1 codes. Short-time spectra alone would blur such edges.
"""

from dataclasses import dataclass

import numpy as np

from skcfa._priors.protocols import Channels, Denoiser
from skcfa._priors.total_variation import TotalVariation
from skcfa._runtime.geometry import image_mean
from skcfa._runtime.types import Array

_WEIGHT = 1.2  # The weight of the total variation, over σ. It was chosen on gait and on ECGs.
_STEPS = 20


@dataclass(frozen=True, eq=False)
class WithEdges:
    """The mean of another denoiser's result and that of total variation."""

    denoiser: Denoiser

    @property
    def name(self) -> str:
        return self.denoiser.name

    def __call__(
        self, images: Array, sigma: Array, *, view: int = 0, channels: Channels = Channels.COLOURS
    ) -> Array:
        weight = _WEIGHT * np.sqrt(image_mean(np.broadcast_to(sigma, images.shape) ** 2)) + 1e-6
        dual = np.zeros((2, *images.shape), images.dtype)
        sharp = TotalVariation().denoise(images, weight, dual, _STEPS)
        smooth = self.denoiser(images, sigma, view=view, channels=channels)
        return np.asarray((sharp + smooth) / 2, np.float32)
