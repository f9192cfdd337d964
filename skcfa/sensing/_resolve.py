"""Making a ``Sensing`` of whatever the user passed as ``sensing``."""

import math
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from skcfa._runtime.arrays import as_numbers, finite_range
from skcfa._runtime.types import Array, ImageShape
from skcfa.sensing._base import Sensing
from skcfa.sensing._dense import gaussian_matrix, require_dense
from skcfa.sensing._hadamard import random_hadamard
from skcfa.sensing._mask import MaskSensing
from skcfa.sensing._per_image import PerImageSensing
from skcfa.sensing._wrappers import MatrixSensing, OperatorSensing

#: A matrix, an operator or a ``Sensing``.
SensingLike: TypeAlias = Array | LinearOperator
#: The names of the sensings that are drawn at random.
DRAWN_SENSINGS = ("gaussian", "hadamard", "mask")


def wrap_sensing(checked: SensingLike) -> Sensing:
    """Return a matrix or an operator that needs no checks as a ``Sensing``."""
    if isinstance(checked, Sensing):
        return checked
    if isinstance(checked, np.ndarray) or sparse.issparse(checked):
        return MatrixSensing(checked)
    return OperatorSensing(checked)


def as_sensing(given: SensingLike) -> Sensing:
    """Check a matrix or an operator, and wrap it. A matrix is copied."""
    if hasattr(given, "matmat") and hasattr(given, "rmatmat"):
        as_numbers(np.zeros(0, given.dtype).real, "sensing")
        return wrap_sensing(given)
    is_complex = np.iscomplexobj(given)
    dtype = np.complex128 if is_complex else np.float64
    if sparse.issparse(given):
        matrix = sparse.csr_matrix(given, dtype=dtype, copy=True)
    else:
        matrix = np.asarray(given) if is_complex else as_numbers(given, "sensing")
        if matrix.ndim != 2 or not matrix.size:
            raise ValueError(
                f"sensing has shape {matrix.shape}, but a matrix is (n_measurements, n_pixels). "
                "One matrix per image goes in the sensing argument of fit and transform."
            )
        require_dense(*matrix.shape)
        matrix = np.array(matrix, dtype, order="C")
    if finite_range(abs(matrix) if is_complex else matrix, "sensing") == (0, 0):
        raise ValueError("sensing is all zeros, so it measures nothing.")
    return MatrixSensing(matrix)


def as_per_image_sensing(given: Any, n_images: int) -> PerImageSensing:
    """Check the ``sensing`` argument of a method: a matrix or an operator for each image."""
    is_single = sparse.issparse(given) or getattr(given, "ndim", None) == 2
    if is_single or not hasattr(given, "__len__") or len(given) != n_images:
        raise ValueError(
            f"The sensing argument must hold one matrix for each of the {n_images} rows of X, as "
            "(n, n_measurements, n_pixels). A matrix that all images share goes in the constructor."
        )
    return PerImageSensing([as_sensing(one) for one in given])


def draw_sensing(name: str, csr: float, image_shape: ImageShape, seed: int) -> Sensing:
    """Draw one of ``DRAWN_SENSINGS``, with ``csr`` measurements per pixel of a shape."""
    n_pixels = math.prod(image_shape)
    n_measurements = max(round(csr * n_pixels), 1)
    sensing: Sensing
    if name == "gaussian":
        sensing = MatrixSensing(gaussian_matrix(n_measurements, n_pixels, seed))
    elif name == "hadamard":
        sensing = random_hadamard(n_measurements, n_pixels, seed)
    else:
        ranks = np.random.RandomState(seed).permutation(n_pixels).reshape(image_shape)
        sensing = MaskSensing(ranks < n_measurements)
    return sensing.for_shape(image_shape)
