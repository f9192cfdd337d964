"""Reading measurements in the form that an instrument gives them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skcfa._runtime.inputs import Samples, as_numbers, describe, read_source, refuse_empty
from skcfa._runtime.types import Array


def to_real(values: Array) -> Array:
    """Interleave the parts of complex rows, scaled so that each has the whole's noise level."""
    if not np.iscomplexobj(values):
        return values
    return np.ascontiguousarray(values * math.sqrt(2)).view(values.real.dtype)


def to_complex(rows: Array) -> Array:
    """Undo ``to_real``."""
    return np.asarray(rows[:, ::2] + 1j * rows[:, 1::2]) / math.sqrt(2)


class Form(NamedTuple):
    """What one image's measurements look like, besides a vector."""

    size: int
    is_complex: bool = False
    shape: tuple[int, ...] | None = None  # That of a capture.
    mask: Array | None = None  # They may lie at these places of a whole frame.

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """All that are accepted."""
        frame = None if self.mask is None else self.mask.shape
        return list(dict.fromkeys(shape for shape in [(self.size,), self.shape, frame] if shape))


def _flatten(X: Any, form: Form) -> tuple[Any, bool]:
    """Return real rows, if X has a shape of the form's, and whether X was one image's."""
    X = X.toarray() if sparse.issparse(X) else X
    array = np.asarray(X)
    if not form.is_complex or array.dtype.kind != "c":
        array = as_numbers(X)
    elif np.ma.is_masked(X):
        array = np.ma.filled(X, np.nan)
    for shape in form.shapes:
        if (single := array.shape == shape) or (array.shape[1:] == shape and len(array)):
            break
    else:
        raise ValueError(
            f"The measurements have shape {array.shape}, but this sensing gives "
            f"{' or '.join(map(str, form.shapes))} for each image. If X holds images, set "
            'input="images".'
        )
    if form.is_complex and array.dtype.kind != "c":
        raise ValueError(
            "This sensing gives complex values, but the measurements are real. Pass them as "
            "real + 1j * imaginary: magnitudes alone are not linear in the image."
        )
    rows = array.reshape(-1, math.prod(shape))
    if form.mask is not None and rows.shape[1] > form.size:
        rows = rows[:, form.mask.ravel()]
    return to_real(rows), single


def read_measurements(X: ArrayLike, forms: Sequence[Form], owner: str) -> Samples:
    """Check a stack of measurements, or one image's. There is one form, or one for each image."""
    widths, single = [form.size * (1 + form.is_complex) for form in forms], False
    if any(form.is_complex or len(form.shapes) > 1 for form in forms):
        if len(forms) == 1:
            X, single = _flatten(X, forms[0])
        else:
            X = [_flatten(y, form)[0].ravel() for y, form in zip(X, forms, strict=True)]  # type: ignore[arg-type]
    (source, shapes), width = read_source(X), max(widths)
    if len(set(widths)) > 1:
        if shapes != [(count,) for count in widths]:
            raise ValueError(
                "The sensings keep different numbers of measurements, so X must be a list of "
                f"vectors of those lengths: {widths[0]}, {widths[1]} and so on."
            )
        source, shapes = [np.pad(row, (0, width - len(row))) for row in source], [(width,)]
    n, first = refuse_empty(source, shapes), shapes[0]
    if first == () and width == n:
        source, n, first, single = source[None], 1, (n,), True
    if len(shapes) > 1 or len(first) > 1:
        raise ValueError(
            f'With input="measurements", X must be (n, {width}), not {(n, *first)}. If X '
            'holds images, set input="images".'
        )
    if first != (width,):
        if first == ():
            remedy = f"Reshape your data to (n, {width})."
        elif n == width:
            remedy = "X seems to hold an image's measurements in each column: pass X.T."
        else:
            remedy = 'Check sensing, csr and image_shape. If X holds images, set input="images".'
        raise ValueError(
            f"X has {(first or (n,))[0]} features, but {owner} is expecting {width} features as "
            f"input, one per measurement. {remedy}"
        )
    return replace(describe(source, [first], flat=True), single=single)
