"""Designing a camera's patterns from clean images.

Principal components are the best patterns for a linear recovery, under white noise of any level.
Where a decoder can be trained, the patterns start as these and are trained with it.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState
from scipy import linalg

from skcfa._inputs.batch import Batch
from skcfa._kernels.matrix import DENSE_LIMIT
from skcfa._priors.statistics import FEWEST_IMAGES, fit_gaussian, surveyed
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.types import Array, ImageShape
from skcfa.sensing._block import BlockSensing

_BLOCK_SIDE = 32
_BLOCK_PIXELS = 1024  # The length of a block of a signal.
_BLOCKS = 12_000  # The number of blocks that the patterns are designed from.
_KEPT = 0.5  # The share of a block's patterns that are plain principal components.
_REACH = 3.5  # The others mix the components up to this many times the number of patterns.
_MANY_IMAGES = 1000  # Fewer need their covariance smoothed by shifts.


def _leading(covariance: Array, csr: float) -> Array:
    size = len(covariance)
    wanted = [size - max(round(csr * size), 1), size - 1]
    vectors = linalg.eigh(covariance, subset_by_index=wanted)[1].T[::-1]
    return np.asarray(vectors * np.where(vectors.sum(axis=1, keepdims=True) < 0, -1, 1))


def is_sensed_whole(samples: Batch) -> bool:
    """Tell whether the images are small and many enough for patterns that cover them."""
    small = not samples.ragged and math.prod(samples.shapes[0]) <= DENSE_LIMIT
    return small and len(samples) >= min(FEWEST_IMAGES, math.prod(samples.shapes[0]) // 32)


def principal_patterns(samples: Batch, csr: float, rng: RandomState) -> Array:
    """Return ``(M, N)`` orthonormal patterns over planar pixels."""
    images = surveyed(samples, rng)
    gaussian = fit_gaussian(images, rng)
    return _leading(replace(gaussian, jitter=int(len(images) < _MANY_IMAGES)).covariance, csr)


def block_patterns(
    samples: Batch, image_shape: ImageShape, csr: float, binary: bool, rng: RandomState
) -> BlockSensing:
    """Design patterns for the blocks of large images, with ``csr`` measurements per pixel.

    The first pattern is constant, so that each block's mean is measured, and the next are principal
    components. The rest are random mixtures of many further components: a block holds only a few of
    those, and a sparse prior can tell which. With ``binary`` the patterns are rounded to 0 and 1.
    """
    channels, h, w = planar_shape(image_shape)
    size = min(h, _BLOCK_SIDE), min(w, _BLOCK_SIDE if h > 1 else _BLOCK_PIXELS)
    blocks = samples.crops(max(_BLOCKS // channels, 1), size, rng).reshape(-1, *size)
    blocks -= blocks.mean(axis=(1, 2), keepdims=True)
    # A block counts by its standard deviation and not its variance, as PSNR counts images alike.
    blocks /= np.sqrt(blocks.std(axis=(1, 2), keepdims=True) + 1e-3)
    mirrored = (blocks[:, ::a, ::b].reshape(len(blocks), -1) for a in (1, -1) for b in (1, -1))
    covariance = sum(np.float64(rows.T @ rows) for rows in mirrored)
    count = max(round(csr * math.prod(size)), 1)
    basis = _leading(np.asarray(covariance + np.trace(covariance) + 1), min(_REACH * csr, 1))
    kept = math.ceil(_KEPT * count)
    mixing = np.linalg.qr(rng.standard_normal((len(basis) - kept, count - kept)))[0]
    patterns = np.vstack([basis[:kept], mixing.T @ basis[kept:]])
    return BlockSensing(patterns > 0 if binary else patterns, size)
