"""What clean images say about their kind: a background, a covariance, a mixture."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from skcfa._learning.filters import detail
from skcfa._priors.empirical import EmpiricalGaussian
from skcfa._priors.mixture import Mixture
from skcfa._runtime.geometry import planar_shape, shifted_copies
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array, Shape

_KEPT_VALUES = 2**22
_RANK = 256
_COMPONENT_RANK = 24
_IMAGES_PER_COMPONENT = 60
_MOST_COMPONENTS = 128
#: Fewer images than this give no usable covariance.
FEWEST_IMAGES = 20
#: The most values, over all the images, that statistics are fitted to.
STATISTICS_VALUES = 2**24


def find_background(images: Array) -> float | None:
    """Return the value that a good part of the pixels share, if there is one."""
    values = np.sort(images, axis=None)
    quarter = max(len(values) // 4, 1)
    widths = values[quarter - 1 :] - values[: len(values) - quarter + 1]
    start = int(widths.argmin())
    if widths[start] > 0.02 * (values[-1] - values[0]):
        return None
    return float(values[start + quarter // 2])


def is_shaded(images: Array) -> bool:
    """Tell whether smooth shading, with no plain background, is most of the images."""
    return find_background(images) is None and bool(
        np.sum(detail(images) ** 2) < 0.2 * np.sum(images**2)
    )


def _principal_factors(rows: Array, rank: int, rng: RandomState) -> Array:
    """Return F, ``(rank, N)``, such that FᵀF holds the main part of the rows' second moment."""
    basis = rng.standard_normal((min(rank + 8, *rows.shape), rows.shape[1])).astype(rows.dtype)
    for _ in range(2):
        basis = np.linalg.qr(rows.T @ (rows @ basis.T))[0].T
    projected = rows @ basis.T
    variances, directions = np.linalg.eigh(projected.T @ projected / len(rows))
    factors = (np.sqrt(np.maximum(variances, 0))[:, None] * directions.T @ basis)[::-1][:rank]
    return np.pad(factors, [(0, rank - len(factors)), (0, 0)]).astype(np.float32)


def _mixture(images: Array, scores: Array, count: int, rng: RandomState) -> Mixture:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Duplicates only mean fewer clusters.
        labels = KMeans(count, n_init=1, max_iter=20, random_state=rng).fit_predict(scores)
    means, loadings = [], []
    kinds, sizes = np.unique(labels, return_counts=True)
    for kind in kinds:
        rows = shifted_copies(images[labels == kind], 5).reshape(-1, images[0].size)
        means.append(rows.mean(axis=0))
        loadings.append(_principal_factors(rows - means[-1], _COMPONENT_RANK, rng))
    return Mixture(sizes / len(images), np.array(means, np.float32), np.array(loadings))


class Kind(NamedTuple):
    """A kind of Gaussian model; ``mirror`` adds the images' reflections to the sample."""

    jitter: int = 0
    mirror: bool = False
    mixture: bool = False
    exemplars: bool = False


def kinds_of_statistics(n: int, shape: Shape, mixture: bool) -> list[Kind]:
    """Return the kinds that are worth trying on ``n`` images."""
    jitter = min(max(round(max(shape[1:]) / 32), 1), 2)
    many = mixture and n >= 5 * _IMAGES_PER_COMPONENT
    kinds = [Kind(), Kind(jitter), Kind(mixture=True) if many else Kind(jitter, mirror=True)]
    # A recording is seldom cut into windows in step with its events.
    return [*kinds, Kind(shape[2] // 20)] if shape[1] == 1 and shape[2] >= 80 else kinds


def fit_statistics(images: Array, kind: Kind, rng: RandomState) -> EmpiricalGaussian:
    """Return a model of aligned images."""
    images = np.concatenate([images, images[..., ::-1]]) if kind.mirror else images
    n, side = len(images), max(images.shape[2:])
    mean = images.mean(axis=0, dtype=np.float64).astype(np.float32)
    rows = (images - mean).reshape(n, -1)
    factors = _principal_factors(rows, min(_RANK, *rows.shape), rng)
    # The fewer the images, the less their distant correlations can be believed.
    taper = 2.5 * side * float(np.sqrt(n / rows.shape[1]))
    mixture = exemplars = None
    if kind.mixture:
        leading = factors[:48].astype(np.float64)
        leading /= np.maximum(np.linalg.norm(leading, axis=1, keepdims=True), 1e-12)
        count = min(n // _IMAGES_PER_COMPONENT, _MOST_COMPONENTS)
        mixture = _mixture(images, rows @ leading.T, count, rng)
    if kind.exemplars:
        exemplars = images[:: -(-images.size // _KEPT_VALUES)].astype(np.float32)
    return EmpiricalGaussian(mean, factors, taper, kind.jitter, mixture, exemplars)


def remember(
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
    runs = np.array_split(np.arange(count), min(count, 3))
    gap = (n - count) // len(runs)
    held = np.concatenate([run + (i + 1) * gap for i, run in enumerate(runs)])
    return np.setdiff1d(np.arange(n), held), held
