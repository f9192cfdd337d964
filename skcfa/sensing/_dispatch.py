"""What skcfa asks of a user's sensing. Each kind registers its answers in its own file.

The answers here serve anything with SciPy's ``shape``, ``matmat`` and ``rmatmat``.
"""

import math
from functools import singledispatch
from typing import TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from skcfa._runtime.measurements import Form
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa.sensing._operator import RealParts, Serialized, factor_operator
from skcfa.sensing._sensor import Sensor

#: A matrix, an operator or a ``BlockSensing``, as ``read_sensing`` returns it.
Sensing: TypeAlias = Array | LinearOperator


def is_complex(sensing: Sensing) -> bool:
    """Tell whether it gives complex measurements."""
    return np.dtype(getattr(sensing, "dtype", float)).kind == "c"


@singledispatch
def measure(sensing: Sensing, rows: Array, shape: Shape) -> Array:
    """Return the user's measurements, ``(n, M)``, of row-major images."""
    return Serialized(sensing).matmat(rows.T).T


@singledispatch
def make_sensor(sensing: Sensing, shape: Shape) -> Sensor:
    """Factor the sensing for the solvers."""
    operator = Serialized(sensing)
    return factor_operator(RealParts(operator) if is_complex(sensing) else operator, shape)


@singledispatch
def count_measurements(sensing: Sensing, image_shape: ImageShape) -> int:
    """Return M, having checked that ``sensing`` suits images of this shape."""
    n_pixels = math.prod(image_shape)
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


@singledispatch
def form_of(sensing: Sensing, image_shape: ImageShape) -> Form:
    """Return the ways in which one image's measurements may be given."""
    return Form(count_measurements(sensing, image_shape), is_complex(sensing))


@singledispatch
def infer_image_shape(sensing: Sensing | None) -> ImageShape:
    """Return the shape that the sensing alone implies."""
    rows, columns = getattr(sensing, "shape", (1, 0))
    if rows <= columns == math.isqrt(columns) ** 2:
        return (math.isqrt(columns),) * 2
    raise ValueError(
        "The size of the images cannot be told from X and sensing. Set image_shape, and check "
        "that a matrix is (n_measurements, n_pixels) and not transposed."
    )


@singledispatch
def steady(sensing: Sensing | None, rows: Array) -> Array:
    """Return the user's measurements without any drift of the lamp that they themselves show."""
    return rows


@singledispatch
def faulty_detectors(sensing: Sensing | None, row: Array) -> Array:
    """Return those of one image's measurements whose detector is off in all of its own."""
    return np.zeros(0, int)


@singledispatch
def widen(sensing: Sensing | None) -> tuple[Sensing, tuple[slice, ...]] | None:
    """Return the sensing of a larger scene, and the frame in it, if it sees past that."""
    return None


@singledispatch
def likely_faults(sensing: Sensing | None) -> str:
    """Return what to check when no image explains the measurements."""
    spectra = (
        "whether the scene is complex (dtype=complex in recover), whether frequency zero is where "
        "the sensing has it (fftshift), "
    )
    return (
        f"{spectra * (sensing is not None and is_complex(sensing))}the order of the measurements "
        "and of the pixels, any offset in the measurements, and that this sensing took them"
    )
