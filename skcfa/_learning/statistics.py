"""What clean images say about their kind: a background, a covariance, a mixture."""

import uuid
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from skcfa._learning.filters import detail
from skcfa._typing import Array

_RANK = 256
_COMPONENT_RANK = 24
_IMAGES_PER_COMPONENT = 60
_MOST_COMPONENTS = 128
#: Fewer images than this give no usable covariance.
FEWEST_IMAGES = 20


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


def _principal_factors(rows: Array, rank: int, rng: Any) -> Array:
    """Return F, ``(rank, N)``, such that FᵀF holds the main part of the rows' second moment."""
    basis = rng.standard_normal((min(rank + 8, *rows.shape), rows.shape[1]))
    for _ in range(3):
        basis = np.linalg.qr(rows.T @ (rows @ basis.T))[0].T
    projected = rows @ basis.T
    variances, directions = np.linalg.eigh(projected.T @ projected / len(rows))
    factors = (np.sqrt(np.maximum(variances, 0))[:, None] * directions.T @ basis)[::-1][:rank]
    return np.pad(factors, [(0, rank - len(factors)), (0, 0)]).astype(np.float32)


def _with_shifts(images: Array) -> Array:
    """Return the images, and their copies moved by a pixel in each direction."""
    copies = [images]
    for axis in (2, 3):
        if (side := images.shape[axis]) > 1:
            copies += [images.take(np.clip(np.arange(side) + s, 0, side - 1), axis) for s in (-1, 1)]
    return np.concatenate(copies)


def _mixture(images: Array, scores: Array, count: int, rng: Any) -> dict[str, Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Duplicates only mean fewer clusters.
        labels = KMeans(count, n_init=1, max_iter=20, random_state=rng).fit_predict(scores)
    means, loadings = [], []
    kinds, sizes = np.unique(labels, return_counts=True)
    for kind in kinds:
        rows = _with_shifts(images[labels == kind]).reshape(-1, images[0].size).astype(np.float64)
        means.append(rows.mean(axis=0))
        loadings.append(_principal_factors(rows - means[-1], _COMPONENT_RANK, rng))
    return {
        "shares": sizes / len(images),
        "means": np.array(means, np.float32),
        "loadings": np.array(loadings),
    }


def candidate_statistics(images: Array, rng: Any, *, mixture: bool = True) -> Iterator[dict[str, Any]]:
    """Yield models of the images, as ``Learned`` takes them, for held-out images to judge."""
    n, side = len(images), max(images.shape[2:])
    mean = images.mean(axis=0, dtype=np.float64)
    rows = (images - mean).reshape(n, -1)
    factors = _principal_factors(rows, min(_RANK, *rows.shape), rng)
    # The fewer the images, the less their distant correlations can be believed.
    reach = 2.5 * side * float(np.sqrt(n / rows.shape[1]))
    plain = {"mean": mean.astype(np.float32), "factors": factors, "reach": reach, "jitter": 0}
    models = [plain, {**plain, "jitter": min(max(round(side / 32), 1), 2)}]
    if mixture and (count := min(n // _IMAGES_PER_COMPONENT, _MOST_COMPONENTS)) >= 4:
        leading = factors[:48].astype(np.float64)
        leading /= np.maximum(np.linalg.norm(leading, axis=1, keepdims=True), 1e-12)
        models.append({**plain, **_mixture(images, rows @ leading.T, count, rng)})
    for model in models:
        yield {**model, "token": uuid.uuid4().hex}


def split_off(n: int, count: int) -> tuple[Array, Array]:
    """Return the indices to learn from, and ``count`` to hold out.

    The latter lie in a few runs: neighbours in a data set, such as one person's portraits, are
    often too alike to test each other.
    """
    runs = np.array_split(np.arange(count), min(count, 3))
    gap = (n - count) // len(runs)
    held = np.concatenate([run + (i + 1) * gap for i, run in enumerate(runs)])
    return np.setdiff1d(np.arange(n), held), held
