"""From whatever the user passed as ``sensing`` to something that measures."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from skcfa._runtime.inputs import as_numbers, finite_range
from skcfa._runtime.measurements import to_real
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa.sensing._block import BlockSensing
from skcfa.sensing._dense import DenseSensor, gaussian_matrix, require_dense
from skcfa.sensing._dispatch import Sensing, make_sensor, measure
from skcfa.sensing._hadamard import random_hadamard
from skcfa.sensing._mask import MaskSensing
from skcfa.sensing._sensor import Sensor

#: A sensing for each image, or None where all share one.
PerImage = Sequence[Sensing] | None


@make_sensor.register(np.ndarray)
def _dense(matrix: Array, shape: Shape) -> Sensor:
    return DenseSensor(to_real(matrix.T).T, shape)


@make_sensor.register(sparse.csr_matrix)
def _sparse(matrix: Array, shape: Shape) -> Sensor:
    return make_sensor(aslinearoperator(matrix), shape)


@measure.register(np.ndarray)
@measure.register(sparse.csr_matrix)
def _multiply(matrix: Array, rows: Array, shape: Shape) -> Array:
    return np.asarray(matrix @ rows.T).T


def draw_sensing(name: str, csr: float, image_shape: ImageShape, seed: int) -> Sensing:
    """Draw the sensing of a name."""
    n_pixels = math.prod(image_shape)
    count = max(round(csr * n_pixels), 1)
    if name == "gaussian":
        return gaussian_matrix(count, n_pixels, seed)
    if name == "hadamard":
        return random_hadamard(count, n_pixels, seed)
    return MaskSensing(
        np.random.RandomState(seed).permutation(n_pixels).reshape(image_shape) < count
    )


def read_sensing(sensing: Sensing) -> Sensing:
    """Check a matrix, an operator or a ``BlockSensing``. A matrix is copied."""
    if isinstance(sensing, BlockSensing):
        return sensing
    if hasattr(sensing, "matmat") and hasattr(sensing, "rmatmat"):
        as_numbers(np.zeros(0, sensing.dtype).real, "sensing")
        return sensing
    dtype = np.complex128 if np.iscomplexobj(sensing) else np.float64
    if sparse.issparse(sensing):
        matrix = sparse.csr_matrix(sensing, dtype=dtype, copy=True)
    else:
        matrix = np.asarray(sensing) if dtype is np.complex128 else as_numbers(sensing, "sensing")
        if matrix.ndim != 2 or not matrix.size:
            raise ValueError(
                f"sensing has shape {matrix.shape}, but a matrix is (n_measurements, n_pixels). "
                "One matrix per image goes in the sensing argument of fit and transform."
            )
        require_dense(*matrix.shape)
        matrix = np.array(matrix, dtype, order="C")
    if finite_range(abs(matrix) if dtype is np.complex128 else matrix, "sensing") == (0, 0):
        raise ValueError("sensing is all zeros, so it measures nothing.")
    return matrix


def read_per_image(sensing: Sensing | None, n: int) -> PerImage:
    """Check the ``sensing`` argument of a method: a matrix or an operator for each of n images."""
    if sensing is None:
        return None
    single = sparse.issparse(sensing) or getattr(sensing, "ndim", None) == 2
    if single or not hasattr(sensing, "__len__") or len(sensing) != n:
        raise ValueError(
            f"The sensing argument must hold one matrix for each of the {n} rows of X, as "
            "(n, n_measurements, n_pixels). A matrix that all images share goes in the constructor."
        )
    return [read_sensing(matrix) for matrix in sensing]
