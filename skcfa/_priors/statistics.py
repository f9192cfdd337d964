"""What clean images say about their kind: a background, a mean and a covariance."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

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
    basis, projected = np.eye(rows.shape[1], dtype=rows.dtype), rows
    if rows.shape[1] > 2 * rank:  # A random sketch then costs less than the whole moment.
        basis = rng.standard_normal((min(rank + 8, *rows.shape), rows.shape[1])).astype(rows.dtype)
        for _ in range(2):
            basis = np.linalg.qr(rows.T @ (rows @ basis.T))[0].T
        projected = rows @ basis.T
    variances, directions = np.linalg.eigh(projected.T @ projected / len(rows))
    factors = (np.sqrt(np.maximum(variances, 0))[:, None] * directions.T @ basis)[::-1][:rank]
    return np.pad(factors, [(0, rank - len(factors)), (0, 0)]).astype(np.float32)


@one_blas_thread()  # The products are small, and BLAS's idle threads would spin beside ours.
def fit_gaussian(images: Array, rng: RandomState) -> EmpiricalGaussian:
    """Return the statistics of some aligned images."""
    n, side = len(images), max(images.shape[2:])
    mean = images.mean(axis=0, dtype=np.float64).astype(np.float32)
    rows = (images - mean).reshape(n, -1)
    factors = principal_factors(rows, min(_RANK, *rows.shape), rng)
    # The fewer the images, the less their distant correlations can be believed.
    taper = 2.5 * side * float(np.sqrt(n / rows.shape[1]))
    return EmpiricalGaussian(mean, factors, taper, 0)


def surveyed(samples: Batch, rng: RandomState) -> Array:
    """Return as many of some small images as statistics are fitted to."""
    count = _SURVEYED_VALUES // math.prod(samples.shapes[0])
    return samples.images(np.sort(rng.permutation(len(samples))[:count]))


def gaussians_of(samples: Batch, shape: Shape, rng: RandomState) -> list[GaussianPrior]:
    """Return the models of images of a shape that are worth trying: a power law and, if the
    samples are such and small, their statistics as they are, over small shifts, and mirrored."""
    small = samples.all_have(shape) and math.prod(shape) <= DENSE_LIMIT
    if not small or len(samples) < 0.75 * FEWEST_IMAGES:  # A quarter may have been held out.
        return [Stationary()]
    (_, h, w), images = shape, surveyed(samples, rng)
    plain, jitter = fit_gaussian(images, rng), min(max(round(max(h, w) / 32), 1), 2)
    # A recording is seldom cut into windows in step with its events.
    shifts = (0, jitter, w // 20) if h == 1 and w >= 80 else (0, jitter)
    mirrored = fit_gaussian(np.concatenate([images, images[..., ::-1]]), rng)
    shifted = (replace(plain, jitter=shift) for shift in shifts)
    return [Stationary(), *shifted, replace(mirrored, jitter=jitter)]


def retain(kept: Array | None, samples: Batch, shape: Shape, rng: RandomState) -> Array:
    """Add a batch to the bounded sample that is kept of a stream, until it is full."""
    kept = np.zeros((0, *shape), np.float32) if kept is None else kept
    room = min(max(_KEPT_VALUES // math.prod(shape), 1) - len(kept), len(samples))
    return np.concatenate([kept, samples.crops(room, shape[1:], rng)]) if room else kept


def split_off(n: int, count: int) -> tuple[Array, Array]:
    """Return the indices to learn from, and ``count`` to hold out.

    The latter lie in a few runs: neighbours in a data set, such as one person's portraits, are
    often too alike to test each other.
    """
    if not count:
        return np.arange(n), np.arange(0)
    runs = np.array_split(np.arange(count), min(count, 3))
    gap = (n - count) // len(runs)
    held = np.concatenate([run + (i + 1) * gap for i, run in enumerate(runs)])
    return np.setdiff1d(np.arange(n), held), held
