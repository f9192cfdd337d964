"""What clean images say about their kind: a background, a mean and a covariance."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from skcfa._priors.empirical import EmpiricalGaussian
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array, Shape

_KEPT_VALUES = 2**22
_RANK = 256
#: Fewer images than this give no usable covariance.
FEWEST_IMAGES = 20
#: The most values, over all the images, that statistics are fitted to.
STATISTICS_VALUES = 2**24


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


def _gaussian(images: Array, rng: RandomState) -> EmpiricalGaussian:
    n, side = len(images), max(images.shape[2:])
    mean = images.mean(axis=0, dtype=np.float64).astype(np.float32)
    rows = (images - mean).reshape(n, -1)
    factors = principal_factors(rows, min(_RANK, *rows.shape), rng)
    # The fewer the images, the less their distant correlations can be believed.
    taper = 2.5 * side * float(np.sqrt(n / rows.shape[1]))
    return EmpiricalGaussian(mean, factors, taper, 0)


class Kind(NamedTuple):
    """A kind of Gaussian model; ``mirror`` adds the images' reflections to the sample."""

    jitter: int = 0
    mirror: bool = False


def kinds_of_statistics(shape: Shape) -> list[Kind]:
    """Return the kinds that are worth trying."""
    jitter = min(max(round(max(shape[1:]) / 32), 1), 2)
    kinds = [Kind(), Kind(jitter), Kind(jitter, mirror=True)]
    # A recording is seldom cut into windows in step with its events.
    return [*kinds, Kind(shape[2] // 20)] if shape[1] == 1 and shape[2] >= 80 else kinds


class Statistics:
    """Models of some aligned images, which share what they can."""

    def __init__(self, images: Array, rng: RandomState) -> None:
        self._images, self._rng = images, rng
        self._plain: dict[bool, EmpiricalGaussian] = {}

    def _sample(self, mirror: bool) -> Array:
        return np.concatenate([self._images, self._images[..., ::-1]]) if mirror else self._images

    @one_blas_thread()  # The products are small, and BLAS's idle threads would spin beside ours.
    def fit(self, kind: Kind) -> EmpiricalGaussian:
        """Return a model of one kind."""
        images = self._sample(kind.mirror)
        if kind.mirror not in self._plain:
            self._plain[kind.mirror] = _gaussian(images, self._rng)
        return replace(self._plain[kind.mirror], jitter=kind.jitter)


def retain(
    kept: Array | None, samples: Samples, image_shape: tuple[int, ...], rng: RandomState
) -> Array:
    """Add a batch to the bounded sample that is kept of a stream, until it is full."""
    shape = planar_shape(image_shape)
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
