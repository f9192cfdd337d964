"""A stored Gaussian or mixture as a denoiser, for models that were stored in formats 1 and 2.

Those models have no trained denoiser, and all that they know of their images is in their Gaussian.
From a few dozen measurements, that matters more than any local structure.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from skcfa._kernels.matrix import Matrix
from skcfa._priors.mixture import Mixture, MixturePosterior, RefinedGaussian
from skcfa._priors.protocols import Channels, Denoiser, Map
from skcfa._runtime.geometry import image_mean
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array

_LEVELS_PER_OCTAVE = 2  # σ is rounded to these, so that each needs only one factorisation.


@dataclass(frozen=True, eq=False)
class WithGaussian:
    """A weighted mean of another denoiser's result and a Gaussian model's posterior mean."""

    denoiser: Denoiser
    gaussian: RefinedGaussian
    #: The Gaussian's weight, from 0 to 1.
    weight: float
    memo: Memo = field(default_factory=lambda: Memo(32), init=False, repr=False)

    @property
    def name(self) -> str:
        return self.denoiser.name

    def __call__(
        self, images: Array, sigma: Array, *, view: int = 0, channels: Channels = Channels.COLOURS
    ) -> Array:
        clean = self.denoiser(images, sigma, view=view, channels=channels)
        if not self.gaussian.suits(images.shape[1:]):
            return clean
        rotate, unrotate, _, _ = self.memo.get("basis", self._basis)
        noise = image_mean(np.broadcast_to(sigma, images.shape) ** 2).ravel()
        levels = np.log2(np.clip(np.nan_to_num(noise), 1e-10, 1e3)) / 2
        levels = np.round(_LEVELS_PER_OCTAVE * levels) / _LEVELS_PER_OCTAVE
        for level in np.unique(levels).tolist():
            some = levels == level
            shrink = self.memo.get(level, partial(self._shrinkage, 4.0**level))
            mean = unrotate(shrink(rotate(images[some]))).reshape(-1, *images.shape[1:])
            clean[some] += self.weight * (mean - clean[some])
        return clean

    def _basis(self) -> tuple[Matrix, Matrix, Array, Mixture]:
        """Return the tail's eigenbasis and its inverse, its variances, and the rotated mixture."""
        variances, axes = np.linalg.eigh(self.gaussian.tail())
        size = len(axes)
        mean = self.gaussian.average.reshape(1, size)
        mixture = self.gaussian.mixture or Mixture(np.ones(1), mean, np.zeros((1, 1, size)))
        rotated = Mixture(mixture.shares, mixture.means @ axes, mixture.loadings @ axes)
        return Matrix(axes), Matrix(axes.T), np.maximum(variances, 0), rotated

    def _shrinkage(self, noise_variance: float) -> Map:
        """Return the posterior mean in that basis, under white noise of some variance."""
        _, _, variances, mixture = self.memo.get("basis", self._basis)
        std = np.sqrt(variances + noise_variance)
        low_rank_part = MixturePosterior(mixture, lambda rows: rows.reshape(-1, len(std)) / std)

        def shrink(rows: Array) -> Array:
            guess = low_rank_part(rows / std)
            return np.asarray(guess + variances / std**2 * (rows - guess))

        return shrink
