"""Checking measurements, in the shapes in which instruments deliver them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skcfa._inputs.containers import refuse_empty, unpack
from skcfa._runtime.arrays import as_numbers, finite_range, to_real
from skcfa._runtime.types import Array
from skcfa.sensing._base import Sensing


def read_measurements(X: Any, sensings: Sequence[Sensing], owner: str | None) -> tuple[Any, bool]:
    """Return rows of real values, and whether X was one image's measurements with no batch axis.

    ``sensings`` has one entry for all the images, or one for each. If they take different numbers
    of measurements, the rows are padded with zeros. ``owner`` is as in ``read_batch``.
    """
    hint = ' If X holds images, set input="images".' if owner else ""
    if not owner and np.iscomplexobj(X) and not sensings[0].is_complex:
        raise ValueError(
            "The measurements are complex, but the sensing is real. For a complex scene, call "
            "recover with dtype=complex."
        )
    single = False
    if any(sensing.is_complex or len(sensing.capture_shapes) > 1 for sensing in sensings):
        if len(sensings) == 1:
            X, single = _real_rows(X, sensings[0], hint)
        else:
            pairs = zip(X, sensings, strict=True)
            X = [_real_rows(capture, sensing, hint)[0].ravel() for capture, sensing in pairs]
    source, shapes = unpack(X)
    widths = [sensing.n_values for sensing in sensings]
    width = max(widths)
    if len(set(widths)) > 1:
        if shapes != [(count,) for count in widths]:
            raise ValueError(
                "The sensings keep different numbers of measurements, so X must be a list of "
                f"vectors of those lengths: {widths[0]}, {widths[1]} and so on."
            )
        return [np.pad(row, (0, width - len(row))) for row in source], single
    n = refuse_empty(source, shapes)
    if shapes == [()] and n == width:
        return source[None], True
    if len(shapes) > 1 or len(shapes[0]) > 1:
        raise ValueError(
            f"The measurements must be (n, {width}), one row for each image, not "
            f"{(n, *shapes[0])}.{hint}"
        )
    if shapes != [(width,)]:
        raise _wrong_count_error((n, *shapes[0]), width, owner, hint)
    return source, single


def flatten_captures(X: Any, sensing: Sensing, hint: str = "") -> tuple[Array, bool]:
    """Turn captures in any of the sensing's shapes into rows. Say too whether X was only one."""
    array = np.asarray(X)
    for shape in sensing.capture_shapes:
        single = array.shape == shape
        if single or (array.shape[1:] == shape and len(array)):
            break
    else:
        raise ValueError(
            f"The measurements have shape {array.shape}, but this sensing gives "
            f"{' or '.join(map(str, sensing.capture_shapes))} for each image. "
            f"{_likely_cause(array.shape, sensing)}{hint}"
        )
    rows = array.reshape(-1, math.prod(shape))
    if sensing.capture_mask is not None and rows.shape[1] > sensing.shape[0]:
        rows = rows[:, sensing.capture_mask.ravel()]
    return rows, single


def read_noise_levels(noise: ArrayLike, sensing: Sensing | None = None, n_images: int = 1) -> Array:
    """Check standard deviations of the noise: a number, or one for each measurement.

    Return a row for all the images or one for each, with an entry for each real value. A number
    gives a single entry. Without a ``sensing``, the shape is not checked.
    """
    levels = as_numbers(noise, "noise")
    if not levels.size or finite_range(levels, "noise")[0] < 0:
        raise ValueError("noise must hold a standard deviation, 0 or more, for each measurement.")
    if not levels.ndim or sensing is None:
        return levels.astype(np.float64).reshape(1, -1)
    shapes = sensing.capture_shapes
    if levels.shape not in shapes + [(n_images, *shape) for shape in shapes]:
        raise ValueError(
            f"noise has shape {levels.shape}, but must be a number, or have a standard deviation "
            f"for each measurement: {' or '.join(map(str, shapes))}."
        )
    rows, _ = flatten_captures(levels, sensing)
    return np.repeat(rows.astype(np.float64), 2 if sensing.is_complex else 1, axis=1)


def _real_rows(X: Any, sensing: Sensing, hint: str) -> tuple[Array, bool]:
    """Flatten captures, and turn complex values into pairs of reals."""
    X = X.toarray() if sparse.issparse(X) else X
    if not sensing.is_complex or not np.iscomplexobj(X):
        X = as_numbers(X)
    elif np.ma.is_masked(X):
        X = np.ma.filled(X, np.nan)
    rows, single = flatten_captures(X, sensing, hint)
    if sensing.is_complex and rows.dtype.kind != "c":
        raise ValueError(
            "This sensing gives complex values, but the measurements are real. Pass them as "
            "real + 1j * imaginary: magnitudes alone are not linear in the image."
        )
    if np.isfinite(rows[0]).all():
        sensing.check_capture(rows[0])
    return to_real(rows), single


def _likely_cause(found: tuple[int, ...], sensing: Sensing) -> str:
    """Name the likely cause of a shape that the sensing does not deliver."""
    shapes = sensing.capture_shapes
    sides = tuple(side for side in found if side > 1)
    if sensing.n_detectors > 1 and sides[-1:] + sides[:-1] in shapes:
        return "Coils go first: pass np.moveaxis(np.squeeze(kspace), -1, 0)."
    frames = [shape for shape in shapes if len(shape) > 1]
    if any(found[::-1][: len(shape)] == shape for shape in frames):
        return "They seem to be transposed: swap their axes, as with sinogram.T."
    has_extra_axis = any(found[-len(shape) - 1 : -1] == shape for shape in frames)
    if sensing.capture_mask is not None and has_extra_axis:
        return "If their last axis holds channels, the mask needs it too: np.dstack([mask] * 3)."
    return "Check the sensing."


def _wrong_count_error(
    found: tuple[int, ...], width: int, owner: str | None, hint: str
) -> ValueError:
    """Return the error for an array of shape ``found``, whose rows should have ``width`` values."""
    if len(found) == 1:
        remedy = f"Reshape your data to (n, {width}), or check the sensing."
    elif found[0] == width:
        remedy = f"Each column seems to be an image's: pass {'X' if owner else 'measurements'}.T."
    else:
        remedy = f"Check the sensing{', csr' if owner else ''} and image_shape.{hint}"
    if not owner:
        return ValueError(
            f"There are {found[-1]} measurements, but the sensing takes {width} of each image. "
            f"{remedy}"
        )
    return ValueError(
        f"X has {found[-1]} features, but {owner} is expecting {width} features as input, one "
        f"per measurement. {remedy}"
    )
