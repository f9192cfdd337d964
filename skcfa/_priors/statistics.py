"""The mean and the covariance of clean images, and samples to estimate them from."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState
from sklearn.utils.extmath import randomized_svd

from skcfa._inputs.batch import Batch
from skcfa._kernels.matrix import DENSE_LIMIT
from skcfa._priors.empirical import EmpiricalGaussian
from skcfa._priors.protocols import GaussianPrior
from skcfa._priors.stationary import Stationary
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.types import Array, Shape

_KEPT_VALUES = 2**22
_RANK = 256
#: Fewer images than this give no usable covariance.
FEWEST_IMAGES = 20
_SURVEYED_VALUES = 2**24


def principal_factors(rows: Array, rank: int, rng: RandomState) -> Array:
    """Return F, ``(rank, N)``, such that FᵀF holds the main part of the rows' second moment."""
    if rows.shape[1] > 2 * rank > 0:  # A random sketch then costs less than the whole moment.
        _, sizes, axes = randomized_svd(rows, rank, n_oversamples=8, n_iter=1, random_state=rng)
    else:
        energies, columns = np.linalg.eigh(rows.T @ rows)
        sizes = np.sqrt(np.maximum(energies[::-1][:rank], 0))
        axes = columns.T[::-1][:rank]
    factors = sizes[:, None] * axes / math.sqrt(len(rows))
    return np.pad(factors, [(0, rank - len(factors)), (0, 0)]).astype(np.float32)


@one_blas_thread()  # The products are small, and BLAS's idle threads would spin beside ours.
def fit_gaussian(images: Array, rng: RandomState) -> EmpiricalGaussian:
    """Return the statistics of some aligned images."""
    n = len(images)
    side = max(images.shape[2:])
    mean = images.mean(axis=0, dtype=np.float64).astype(np.float32)
    rows = (images - mean).reshape(n, -1)
    factors = principal_factors(rows, min(_RANK, *rows.shape), rng)
    # The fewer the images, the less their distant correlations can be believed.
    taper = 2.5 * side * float(np.sqrt(n / rows.shape[1]))
    return EmpiricalGaussian(mean, factors, taper, 0)


def surveyed(samples: Batch, rng: RandomState) -> Array:
    """Return a random sample of small images, as large as is worth fitting statistics to."""
    count = _SURVEYED_VALUES // math.prod(samples.shapes[0])
    return samples.images(np.sort(rng.permutation(len(samples))[:count]))


def gaussians_of(samples: Batch, shape: Shape, rng: RandomState) -> list[GaussianPrior]:
    """Return the Gaussian priors that are worth trying on images of a shape.

    A power law always is. If the samples have that shape and are small, so are their own
    statistics: as they are, averaged over small shifts, and with their mirror images.
    """
    small = samples.all_have(shape) and math.prod(shape) <= DENSE_LIMIT
    if not small or len(samples) < 0.75 * FEWEST_IMAGES:  # A quarter may have been held out.
        return [Stationary()]
    _, h, w = shape
    images = surveyed(samples, rng)
    plain = fit_gaussian(images, rng)
    jitter = min(max(round(max(h, w) / 32), 1), 2)
    # A recording is seldom cut into windows in step with its events.
    shifts = (0, jitter, w // 20) if h == 1 and w >= 80 else (0, jitter)
    mirrored = fit_gaussian(np.concatenate([images, images[..., ::-1]]), rng)
    shifted = (replace(plain, jitter=shift) for shift in shifts)
    return [Stationary(), *shifted, replace(mirrored, jitter=jitter)]


def retain(kept: Array | None, samples: Batch, shape: Shape, rng: RandomState) -> Array:
    """Add crops of a batch to the sample that ``partial_fit`` has ``kept``, until that is full."""
    kept = np.zeros((0, *shape), np.float32) if kept is None else kept
    room = min(max(_KEPT_VALUES // math.prod(shape), 1) - len(kept), len(samples))
    return np.concatenate([kept, samples.crops(room, shape[1:], rng)]) if room else kept


def split_off(n: int, count: int) -> tuple[Array, Array]:
    """Split n indices into those to learn from, and ``count`` to hold out.

    The latter lie in a few runs, because neighbours in a data set, such as one person's portraits,
    are often too alike to test each other.
    """
    if not count:
        return np.arange(n), np.arange(0)
    runs = np.array_split(np.arange(count), min(count, 3))
    gap = (n - count) // len(runs)
    held = np.concatenate([run + (i + 1) * gap for i, run in enumerate(runs)])
    return np.setdiff1d(np.arange(n), held), held
