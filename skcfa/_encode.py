"""The bare solver."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import validate_params

from skcfa._base import POSITIVE, ConvolutionalTransformer, warn_of_zero_codes
from skcfa._geometry import code_shape, planar_shape, to_banks
from skcfa._inputs import read_filters, read_images
from skcfa._jobs import user_codes
from skcfa._memory import require_memory
from skcfa._parallel import Workers
from skcfa._solvers.admm import Settings
from skcfa._solvers.direct import choose_eta
from skcfa._solvers.problems import Coding, batch_size
from skcfa._typing import Array

_RULES = ConvolutionalTransformer._parameter_constraints


@dataclass(frozen=True)
class _Encoding:
    coding: Coding
    unit: float

    def __call__(self, images: Array) -> tuple[Array, Array]:
        codes, _, converged, _ = self.coding(images)
        codes *= self.unit
        return np.ascontiguousarray(
            user_codes(self.coding.filters, images.shape[1:], codes)
        ), converged


@validate_params(
    {"alpha": [POSITIVE], **{name: _RULES[name] for name in ("max_iter", "tol", "n_jobs")}},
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
    filters : array-like of shape (n_filters, fh, fw), (n_filters, fh, fw, channels) or (n_filters, f)
        Used as they are, in ``scipy.signal.convolve2d(code, filter, "valid")``.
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
    declared = (
        np.shape(images)[1:] if not isinstance(images, list) else np.shape(images[:1] and images[0])
    )
    fits = len(declared) == components.ndim - 1 and declared[2:] == components.shape[3:]
    samples = read_images(images, declared if fits and declared else None, "conv_sparse_encode")
    image_shape = samples.shapes[0]
    shape = planar_shape(image_shape)
    if (len(image_shape) == 1) != (components.ndim == 2) or shape[0] != planar_shape(
        components.shape[1:]
    )[0]:
        raise ValueError(
            f"filters of shape {components.shape} do not suit images of shape {image_shape}: both "
            "need the same axes and channels, after the first axis."
        )
    # Solve for a peak of 1 and filters of typical norm 1, where the rule for eta holds.
    scale, norm = samples.peak or 1.0, math.sqrt(np.sum(components**2) / len(components))
    banks = (to_banks(components, separate=False) / norm).astype(samples.dtype)
    relative = float(alpha) / (scale * norm)
    settings = Settings(relative, choose_eta(banks, relative), max_iter=int(max_iter), tol=tol)

    result_shape = (len(samples), *code_shape(banks, image_shape))
    size = math.prod(result_shape) * banks.itemsize
    require_memory(size, f"The codes of {len(samples):,} images", "Pass some of them at a time.")
    out, workers, unfinished = np.empty(result_shape, samples.dtype), Workers(n_jobs), 0
    batches = workers.split(len(samples), batch_size(banks, shape))
    results = workers.map(
        _Encoding(Coding(banks, settings), scale / norm),
        batches,
        lambda batch: (samples.images(batch, scale, samples.dtype),),
    )
    for (codes, converged), batch in zip(results, batches, strict=True):
        out[batch] = codes.reshape(-1, *result_shape[1:])
        unfinished += np.sum(~converged)
    if unfinished and tol > 0:
        warnings.warn(
            f"{unfinished} of {len(samples)} images did not reach tol={tol} in {max_iter} "
            "iterations. Raise max_iter or tol.",
            ConvergenceWarning,
            stacklevel=2,
        )
    if samples.peak and not any(codes.any() for codes in out):
        warn_of_zero_codes()
    return out
