"""The marginal likelihood of the noise level, under a family of Gaussian priors.

If an image is Gaussian with covariance τ² C, its measurements have covariance ``τ² A C Aᵀ + σ² I``.
Along suitable directions they are nearly independent, with variances ``τ² λ + σ²``. The directions
in which a smooth image leaves little (small λ) then show the noise. C is not known, so the
likelihood is averaged over τ and over several power laws, from nearly white to very smooth. Where
detail could pass for noise it is flat, and says only that σ is below some bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage

from skcfa._runtime.types import Array, Shape

# A power law is (1 + f² / corner²) ** -order, with f in cycles per pixel.
_CORNERS = (0.02, 0.06, 0.2)
_ORDERS = (0.5, 1.0, 1.5, 2.5, 4.0)
# The largest penalty on the log-likelihood of a high corner. The penalty starts at _USUAL_CYCLES
# cycles across the frame, and grows with the logarithm of the corner.
_CORNER_COST = 3.0
_USUAL_CYCLES = 3.0
_SHALLOW_COST = 2.0  # For an order below 1.
# Where channels vary together, their differences have this share of the power of their mean.
_CHANNEL_SHARE = 0.02
#: The values of σ² / τ² that are tried, with the greatest λ scaled to 1. The first stands for 0.
RATIOS = np.geomspace(1e-9, 10, 41)
#: The spacing of the logarithms of ``LEVELS``.
STEP = 0.08
#: The values of σ at which the likelihood is given, over the spread of the measurements.
LEVELS = np.exp(np.arange(np.log(1e-4), np.log(2.5), STEP))
# No level is known more closely than this, in its logarithm, because no power law is exact.
_LEAST_WIDTH = 0.08


def frequencies(h: int, w: int) -> tuple[Array, Array]:
    """Return the vertical and the horizontal frequency of each cosine of a DCT."""
    return np.arange(h)[:, None] / (2 * h), np.arange(w) / (2 * w)


def power_laws(shape: Shape) -> Iterator[Array]:
    """Yield the spectrum of each prior, for a DCT of all three axes of a planar shape."""
    down, across = frequencies(*shape[1:])
    squares = (down**2 + across**2).astype(np.float32)
    shares = (_CHANNEL_SHARE, 1.0) if shape[0] > 1 else (1.0,)
    for share, corner, order in product(shares, _CORNERS, _ORDERS):
        coupling = np.where(np.arange(shape[0]), share, 1).astype(np.float32)
        yield coupling[:, None, None] * (1 + squares / corner**2) ** -order


def power_law_costs(shape: Shape) -> Array:
    """Return how unlikely each of ``power_laws`` is for a whole image, as a log-likelihood.

    Most scenes have parts that fill much of the frame, so their spectra fall from the lowest
    frequencies on, and steeply.
    """
    cycles = np.repeat(_CORNERS, len(_ORDERS)) * max(shape[1:])
    costs = np.clip(_CORNER_COST * np.log(cycles / _USUAL_CYCLES), 0, _CORNER_COST)
    costs += _SHALLOW_COST * np.tile(np.less(_ORDERS, 1), len(_CORNERS))
    return np.tile(costs, 2 if shape[0] > 1 else 1)


def power_law_table(shape: Shape) -> Array:
    """Return ``power_laws`` as ``(n_laws, channels · h · w)``."""
    return np.array([law.ravel() for law in power_laws(shape)])


def decorrelate(rows: Array, ignored: Array, shape: Shape) -> Array:
    """Return orthonormal directions in which smooth images give independent measurements.

    They are the eigenvectors of A C Aᵀ for one smooth C, and serve the other power laws too.

    Parameters
    ----------
    rows : ndarray of shape (..., M, channels · h · w)
        The DCT of each row of A.
    ignored : ndarray of shape (..., M, k)
        Orthonormal directions that say nothing of the noise, such as that of the image's mean.
    shape : tuple of int
        The planar shape of an image.

    Returns
    -------
    directions : ndarray of shape (..., M, M - k)
        A column for each, from the finest detail to the coarsest.
    """
    down, across = frequencies(*shape[1:])
    # The two axes differ a little, so that no direction mixes vertical and horizontal detail.
    spectrum = (1 + (down**2 + 1.03 * across**2) / 0.06**2) ** -2.5
    coupling = np.where(np.arange(shape[0]), 0.1, 1)
    weighted = rows * np.sqrt(np.outer(coupling, spectrum)).ravel()
    weighted -= ignored @ (ignored.swapaxes(-1, -2) @ weighted)
    covariance = weighted @ weighted.swapaxes(-1, -2)
    # A negative eigenvalue sorts the ignored directions first.
    _, vectors = np.linalg.eigh(covariance - ignored @ ignored.swapaxes(-1, -2))
    return np.asarray(vectors[..., ignored.shape[-1] :])


def per_patch(values: Array, matrices: Array) -> Array:
    """Multiply ``(n, patches, m)`` values by each patch's matrix, or by one that they all share.

    Each image has its own products, so that its rounding does not depend on its batch.
    """
    if len(matrices) == 1:
        return np.asarray(values @ matrices[0])
    return np.asarray((values[:, :, None] @ matrices)[:, :, 0])


@dataclass(frozen=True, eq=False)
class Variances:
    """What each prior, and each kind of noise, predicts for some independent directions.

    The first axis has an entry for each patch of the measurements, or one for them all.
    """

    #: ``(patches, n_laws, m)``: λ for each power law.
    signal: Array
    #: ``(patches, n_kinds, m)``: the variance of each kind of noise, at a level of 1.
    noise: Array
    #: ``(m,)``: the number of independent values that each entry stands for.
    counts: Array
    #: ``(n_laws,)``: the negative logarithm of each power law's prior chance, up to a constant.
    costs: Array | float = 0.0

    @cached_property
    def totals(self) -> Array:
        """``λ + σ² / τ²``, of shape ``(patches, n_kinds, n_laws, n_ratios, m)``."""
        signal = self.signal / (self.signal.max(axis=2, keepdims=True) + 1e-30)
        noise = RATIOS[:, None].astype(np.float32) * self.noise[:, :, None, None]
        return np.asarray(signal[:, None, :, None].astype(np.float32) + noise, np.float32)

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        totals = self.totals.reshape(len(self.signal), -1, len(self.counts))
        counts = self.counts.astype(np.float32)
        return (counts / counts.sum() / totals).swapaxes(1, 2), np.log(totals) @ counts

    def fit(self, power: Array) -> tuple[Array, Array]:
        """Return the best τ² for each entry of ``totals``, and the log-likelihood there.

        ``power`` holds the mean squares along the directions, ``(n, patches, m)``. Both results
        have the shape ``(n, patches, n_kinds, n_laws, n_ratios)``.
        """
        weights, log_determinants = self._tables
        scales = per_patch(power.astype(np.float32), weights) + 1e-20
        fits = -0.5 * (np.float32(self.counts.sum()) * np.log(scales) + log_determinants)
        shape = (*power.shape[:2], *self.totals.shape[1:4])
        costs = np.reshape(self.costs, (-1, 1)).astype(np.float32)
        return scales.reshape(shape), fits.reshape(shape) - costs

    def likelihood(self, power: Array) -> Array:
        """Return the likelihood of each of ``LEVELS``, ``(n, patches, n_kinds, n_levels)``.

        ``power`` is as in ``fit``, for measurements with a spread of 1. Each patch has its own
        arbitrary factor.
        """
        scales, fits = self.fit(power)
        heights = np.exp(np.maximum(fits - fits.max(axis=(2, 3, 4), keepdims=True), -60))
        # Each law and ratio adds a narrow peak, at the σ that goes with its best τ.
        levels = 0.5 * np.log(scales * (RATIOS / LEVELS[0] ** 2).astype(np.float32))
        places = np.clip(levels / STEP + 0.5, 0, len(LEVELS) - 1).astype(np.intp)
        shape = (*fits.shape[:3], len(LEVELS))
        places += np.arange(0, np.prod(shape), len(LEVELS)).reshape(*shape[:3], 1, 1)

        def gather(ratios: slice) -> Array:
            index = places[..., ratios].ravel()
            return np.bincount(index, heights[..., ratios].ravel(), np.prod(shape)).reshape(shape)

        # The least ratio stands for all smaller ones, so it adds to every lower level.
        spacing = 0.5 * np.log(RATIOS[1] / RATIOS[0]) / STEP
        exact = np.cumsum(gather(slice(1))[..., ::-1], axis=3)[..., ::-1] / spacing
        peaks = gather(slice(1, None))
        peaks[..., 0] = 0
        width = np.hypot(_LEAST_WIDTH, (2 * self.counts.sum()) ** -0.5) / STEP
        return np.asarray(ndimage.gaussian_filter1d(peaks + exact, width, mode="nearest"))
