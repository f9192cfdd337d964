"""From whatever the user passed as ``sensing`` to something that measures."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from skcfa._geometry import planar_shape, to_planar
from skcfa._inputs import as_numbers, finite_range
from skcfa._typing import Array, Shape
from skcfa.sensing._block import BlockSensing, BlockSensor, count_blocks, measure_blocks
from skcfa.sensing._dense import DenseSensor, gaussian_matrix, require_dense
from skcfa.sensing._hadamard import HadamardSensing, random_hadamard
from skcfa.sensing._mask import MaskSensing
from skcfa.sensing._operator import OperatorSensor
from skcfa.sensing._sensor import OnePerImage, Sensor

#: Up to this many pixels, an operator's matrix is worth building: it is then solved exactly.
_SMALL_OPERATOR = 1024


def draw_sensing(name: str, csr: float, image_shape: Sequence[int], seed: int) -> Any:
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


def read_sensing(sensing: Any) -> Any:
    """Check a matrix, an operator or a ``BlockSensing``. A matrix is copied."""
    if isinstance(sensing, BlockSensing):
        return sensing
    if hasattr(sensing, "matmat") and hasattr(sensing, "rmatmat"):
        as_numbers(np.zeros(0, sensing.dtype), "sensing")
        return sensing
    matrix: Any
    if sparse.issparse(sensing):
        as_numbers(np.zeros(0, sensing.dtype), "sensing")
        matrix = sparse.csr_matrix(sensing, dtype=np.float64, copy=True)
    else:
        matrix = as_numbers(sensing, "sensing")
        if matrix.ndim != 2 or not matrix.size:
            raise ValueError(
                f"sensing has shape {matrix.shape}, but a matrix is (n_measurements, n_pixels). "
                "One matrix per image goes in the sensing argument of fit and transform."
            )
        require_dense(*matrix.shape)
        matrix = np.array(matrix, np.float64, order="C")
    if finite_range(matrix, "sensing") == (0, 0):
        raise ValueError("sensing is all zeros, so it measures nothing.")
    return matrix


def count_measurements(sensing: Any, image_shape: Sequence[int]) -> int:
    """Return M, having checked that ``sensing`` suits images of this shape."""
    shape, n_pixels = planar_shape(image_shape), math.prod(image_shape)
    if isinstance(sensing, BlockSensing):
        return shape[0] * math.prod(count_blocks(sensing, shape)) * len(sensing.matrix)
    if sensing.shape[1] != n_pixels:
        if sensing.shape[0] == n_pixels:
            remedy = "It seems to be transposed: pass sensing.T."
        elif math.prod(sensing.shape) == n_pixels:
            remedy = "If it marks the pixels that are seen, pass skcfa.sensing.MaskSensing(mask)."
        else:
            remedy = "Check image_shape; a matrix serves images of one size only."
        raise ValueError(
            f"sensing has shape {tuple(sensing.shape)}, but image_shape={tuple(image_shape)} needs "
            f"{n_pixels} columns, one per pixel. {remedy}"
        )
    return int(sensing.shape[0])


def infer_image_shape(sensing: Any) -> tuple[int, ...]:
    """Return the shape that the sensing alone implies."""
    if isinstance(sensing, MaskSensing):
        return tuple(sensing.mask.shape)
    if not isinstance(sensing, str | BlockSensing):
        rows, columns = sensing.shape
        if rows <= columns == math.isqrt(columns) ** 2:
            return (math.isqrt(columns),) * 2
    raise ValueError(
        "The size of the images cannot be told from X and sensing. Set image_shape, and check "
        "that a matrix is (n_measurements, n_pixels) and not transposed."
    )


def read_per_image(sensing: Any, n: int) -> list[Any]:
    """Check the ``sensing`` argument of a method: a matrix or an operator for each of n images."""
    single = sparse.issparse(sensing) or getattr(sensing, "ndim", None) == 2
    if single or not hasattr(sensing, "__len__") or len(sensing) != n:
        raise ValueError(
            f"The sensing argument must hold one matrix for each of the {n} rows of X, as "
            "(n, n_measurements, n_pixels). A matrix that all images share goes in the constructor."
        )
    matrices = [read_sensing(matrix) for matrix in sensing]
    if len({getattr(matrix, "shape", None) for matrix in matrices}) > 1:
        raise ValueError("The matrices in the sensing argument must all have the same shape.")
    return matrices


def measure(sensing: Any, rows: Array, shape: Shape) -> Array:
    """Return the user's measurements of row-major images; a list has a sensing for each."""
    if isinstance(sensing, list):
        pairs = zip(sensing, rows, strict=True)
        return np.concatenate([measure(one, row[None], shape) for one, row in pairs])
    if isinstance(sensing, BlockSensing):
        return measure_blocks(sensing, to_planar(rows, shape))
    return np.asarray(sensing.matmat(rows.T) if hasattr(sensing, "matmat") else sensing @ rows.T).T


def make_sensor(sensing: Any, shape: Shape) -> Sensor:
    """Factor a checked sensing, or a list with one for each image, for the solvers."""
    if isinstance(sensing, list):
        return OnePerImage([make_sensor(one, shape) for one in sensing])
    if isinstance(sensing, BlockSensing):
        return BlockSensor(sensing, shape)
    if isinstance(sensing, np.ndarray):
        return DenseSensor(sensing, shape)
    sensor = OperatorSensor(
        aslinearoperator(sensing) if sparse.issparse(sensing) else sensing, shape
    )
    if sensing.shape[1] <= _SMALL_OPERATOR and (
        sensor.row_energy is None or isinstance(sensing, HadamardSensing)
    ):
        return DenseSensor(measure(sensing, np.eye(sensing.shape[1]), shape).T, shape)
    return sensor
