"""The bare solver."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import validate_params

from skcfa._dictionary.coding import Coding, batch_size
from skcfa._dictionary.penalty import SparseCodes
from skcfa._estimators.parameters import COMMON, POSITIVE
from skcfa._model.batches import warn_of_zero_codes
from skcfa._model.model import user_codes
from skcfa._runtime.geometry import code_shape, inner_shape, planar_shape, to_banks
from skcfa._runtime.inputs import Samples, read_filters, read_images
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.warn import name_samples, warn
from skcfa._runtime.workers import Workers


def _encode(coding: Coding, filters: Array, unit: float, images: Array) -> tuple[Array, Array]:
    codes, _, converged, *_ = coding(filters, images)
    codes *= unit
    return np.ascontiguousarray(
        user_codes(filters, images.shape[1:], codes, filters.shape[1])
    ), converged


def _read_like(images: ArrayLike, filter_shape: tuple[int, ...]) -> Samples:
    """Read images that have a filter's axes. Where they match, the filter settles what they are."""

    def kind(shape: tuple[int, ...]) -> tuple[bool, int]:
        return len(shape) == 1, planar_shape(shape)[0]

    given = np.shape(images[0]) if isinstance(images, list) and images else np.shape(images)[1:]
    alike = len(given) == len(filter_shape) and given[2:] == filter_shape[2:]
    samples = read_images(images, given if alike else None, "conv_sparse_encode")
    if kind(samples.shapes[0]) != kind(filter_shape):
        raise ValueError(
            f"filters of shape {filter_shape} do not suit images of shape {samples.shapes[0]}: "
            "both need the same axes and channels."
        )
    return samples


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
    inner_shape(components.shape[1:], 0)
    samples = _read_like(images, components.shape[1:])
    image_shape = samples.shapes[0]
    shape = planar_shape(image_shape)
    # Solve for a peak of 1 and filters of typical norm 1, where the rule for eta holds.
    scale, norm = samples.peak or 1.0, math.sqrt(np.sum(components**2) / len(components))
    banks = (to_banks(components, separate=False) / norm).astype(samples.dtype)
    penalty = SparseCodes(float(alpha) / (scale * norm))
    coding = Coding(penalty, None, int(max_iter), tol, working_set=True)
    samples = replace(samples, units=Units(scale))

    result_shape = (len(samples), *code_shape(banks, image_shape))
    size = math.prod(result_shape) * banks.itemsize
    require_memory(size, f"The codes of {len(samples):,} images", "Pass some of them at a time.")
    out, workers = np.empty(result_shape, samples.dtype), Workers(n_jobs)
    finished = np.zeros(len(samples), bool)
    batches = workers.split(len(samples), batch_size(banks, shape))
    results = workers.map(
        partial(_encode, coding, banks, scale / norm),
        batches,
        lambda batch: (samples.images(batch, samples.dtype),),
    )
    for (codes, converged), batch in zip(results, batches, strict=True):
        out[batch] = codes.reshape(-1, *result_shape[1:])
        finished[batch] = converged
    if len(unfinished := np.flatnonzero(~finished)) and tol > 0:
        warn(
            f"{len(unfinished)} of {len(samples)} images did not reach tol={tol} in {max_iter} "
            f"iterations ({name_samples(unfinished)}). Raise max_iter or tol.",
            ConvergenceWarning,
        )
    if samples.peak and not any(codes.any() for codes in out):
        warn_of_zero_codes()
    return out
