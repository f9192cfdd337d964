"""Sparse coding with filters that are given."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import validate_params

from skcfa._dictionary.coding import batch_size, sparse_code, warn_of_zero_codes
from skcfa._dictionary.dictionary import code_maps
from skcfa._estimators.parameters import COMMON, POSITIVE
from skcfa._inputs.batch import Batch
from skcfa._inputs.read import read_batch
from skcfa._inputs.units import with_image_units
from skcfa._runtime.arrays import read_filters
from skcfa._runtime.geometry import code_shape, inner_shape, planar_shape, to_banks
from skcfa._runtime.memo import Memo
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array
from skcfa._runtime.warn import name_samples, warn
from skcfa._runtime.workers import Workers


def _encode(images: Array, *, filters: Array, unit: float, **settings: Any) -> tuple[Array, Array]:
    """Return the code maps of some images, times ``unit``, and whether each converged."""
    codes, _, converged = sparse_code(images, filters, **settings)
    codes *= unit
    maps = code_maps(codes, filters, images.shape[1:], n_filters=filters.shape[1])
    return np.ascontiguousarray(maps), converged


def _read_like(images: ArrayLike, filter_shape: tuple[int, ...]) -> Batch:
    """Read images that have the same axes as a filter, which settles what those axes mean."""

    def kind(shape: tuple[int, ...]) -> tuple[bool, int]:
        return len(shape) == 1, planar_shape(shape)[0]

    given = np.shape(images[0]) if isinstance(images, list) and images else np.shape(images)[1:]
    alike = len(given) == len(filter_shape) and given[2:] == filter_shape[2:]
    batch = read_batch(images, owner="conv_sparse_encode", image_shape=given if alike else None)
    if batch.ragged or kind(batch.shapes[0]) != kind(filter_shape):
        raise ValueError(
            f"filters of shape {filter_shape} do not suit images of shape {batch.shapes[0]}: "
            "both need the same axes and channels, and the images one size."
        )
    return batch


@validate_params(
    {"alpha": [POSITIVE], **{name: COMMON[name] for name in ("max_iter", "tol", "n_jobs")}},
    prefer_skip_nested_validation=True,
)
def conv_sparse_encode(
    images: ArrayLike,
    filters: ArrayLike,
    *,
    alpha: float = 0.1,
    max_iter: int = 1000,
    tol: float = 1e-4,
    n_jobs: int | None = None,
) -> Array:
    """Find, for each image x, the codes that minimise ``½‖x - Σ filter * code‖² + alpha‖codes‖₁``.

    Parameters
    ----------
    images : array-like of shape (n, h, w), (n, h, w, channels) or (n, length)
        The images or signals. The work is done in float64 if they are float64 or wide integers,
        and otherwise in float32, which is twice as fast.
    filters : array-like of shape (n_filters, fh, fw) or (n_filters, fh, fw, channels)
        Used as they are, in ``scipy.signal.convolve2d(code, filter, "valid")``. Those of signals
        are ``(n_filters, f)``.
    alpha : float, default=0.1
        The ℓ1 penalty, in the units of the images.
    max_iter : int, default=1000
        The most iterations for an image.
    tol : float, default=1e-4
        An image is done when ten iterations change its objective by less than this share. With
        0, all ``max_iter`` iterations run.
    n_jobs : int, optional
        The number of threads; by default, all the cores that this process is allowed.

    Returns
    -------
    codes : ndarray of shape (n, n_filters, h + fh - 1, w + fw - 1)
        For signals, ``(n, n_filters, length + f - 1)``.

    Examples
    --------
    >>> from skcfa import conv_sparse_encode
    >>> conv_sparse_encode([[0.0, 3.0, 0.0]], [[1.0]], alpha=1.0).round(2)
    array([[[0., 2., 0.]]])
    """
    components = read_filters(filters, "filters")
    inner_shape(components.shape[1:], axes=0)
    # The rule for η holds for a peak of 1 and filters of typical norm 1, so both are rescaled.
    batch = with_image_units(_read_like(images, components.shape[1:]), scale_only=True)
    scale = batch.units.scale
    norm = math.sqrt(np.sum(components**2) / len(components))
    banks = (to_banks(components, separate=False) / norm).astype(batch.dtype)

    n_images = len(batch)
    shape = code_shape(banks, batch.shapes[0])
    n_bytes = n_images * math.prod(shape) * banks.itemsize
    require_memory(n_bytes, f"The codes of {n_images:,} images", "Pass some of them at a time.")
    codes = np.empty((n_images, *shape), batch.dtype)
    converged = np.zeros(n_images, bool)
    encode = partial(
        _encode,
        filters=banks,
        unit=scale / norm,
        alpha=float(alpha) / (scale * norm),
        max_iter=int(max_iter),
        tol=tol,
        memo=Memo(),
    )
    workers = Workers(n_jobs)
    parts = workers.split(n_images, batch_size(banks, planar_shape(batch.shapes[0])))
    results = workers.map(encode, parts, lambda part: (batch.images(part, batch.dtype),))
    for part, (maps, part_converged) in zip(parts, results, strict=True):
        codes[part] = maps.reshape(-1, *shape)
        converged[part] = part_converged

    unfinished = np.flatnonzero(~converged)
    if len(unfinished) and tol > 0:
        warn(
            f"{len(unfinished)} of {n_images} images did not reach tol={tol} in {max_iter} "
            f"iterations ({name_samples(unfinished)}). Raise max_iter or tol.",
            ConvergenceWarning,
        )
    if batch.peak and not any(maps.any() for maps in codes):
        warn_of_zero_codes()
    return codes
