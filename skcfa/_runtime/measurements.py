"""Reading measurements in the form that an instrument gives them."""

import math
from collections.abc import Callable, Sequence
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
    inspect: Callable[[Array], None] | None = None  # It warns of slips in one image's measurements.
    detectors: int = (
        1  # Each takes the same complex measurements in turn, and so predicts the others'.
    )

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """All that are accepted."""
        frame = None if self.mask is None else self.mask.shape
        return list(dict.fromkeys(shape for shape in [(self.size,), self.shape, frame] if shape))


def _remedy(found: tuple[int, ...], form: Form) -> str:
    """Name the likely cause of a shape that is none of the form's."""
    sides = tuple(side for side in found if side > 1)
    if form.detectors > 1 and sides[-1:] + sides[:-1] in form.shapes:
        return "Coils go first: pass np.moveaxis(np.squeeze(kspace), -1, 0)."
    if any(found[: -len(shape) - 1 : -1] == shape for shape in form.shapes if shape[1:]):
        return "They seem to be transposed: swap their axes, as with sinogram.T."
    if form.mask is not None and any(s[1:] and found[-len(s) - 1 : -1] == s for s in form.shapes):
        return "If their last axis holds channels, the mask needs it too: np.dstack([mask] * 3)."
    return "Check the sensing."


def flatten(X: Any, form: Form, hint: str = "") -> tuple[Array, bool]:
    """Return rows, if X has a shape of the form's, and whether X was one image's."""
    array = np.asarray(X)
    for shape in form.shapes:
        if (single := array.shape == shape) or (array.shape[1:] == shape and len(array)):
            break
    else:
        raise ValueError(
            f"The measurements have shape {array.shape}, but this sensing gives "
            f"{' or '.join(map(str, form.shapes))} for each image. {_remedy(array.shape, form)}"
            f"{hint}"
        )
    rows = array.reshape(-1, math.prod(shape))
    if form.mask is not None and rows.shape[1] > form.size:
        rows = rows[:, form.mask.ravel()]
    return rows, single


def _real_rows(X: Any, form: Form, hint: str) -> tuple[Any, bool]:
    X = X.toarray() if sparse.issparse(X) else X
    if not form.is_complex or not np.iscomplexobj(X):
        X = as_numbers(X)
    elif np.ma.is_masked(X):
        X = np.ma.filled(X, np.nan)
    rows, single = flatten(X, form, hint)
    if form.is_complex and rows.dtype.kind != "c":
        raise ValueError(
            "This sensing gives complex values, but the measurements are real. Pass them as "
            "real + 1j * imaginary: magnitudes alone are not linear in the image."
        )
    if form.inspect and np.isfinite(rows[0]).all():
        form.inspect(rows[0])
    return to_real(rows), single


def read_measurements(X: ArrayLike, forms: Sequence[Form], owner: str | None = None) -> Samples:
    """Check a stack of measurements, or one image's. There is one form, or one for each image.

    ``owner`` is the estimator that was given them. A function has no ``input`` to advise.
    """
    hint = ' If X holds images, set input="images".' * bool(owner)
    if not owner and np.iscomplexobj(X) and not forms[0].is_complex:
        raise ValueError(
            "The measurements are complex, but the sensing is real. For a complex scene, call "
            "recover with dtype=complex."
        )
    widths, single = [form.size * (1 + form.is_complex) for form in forms], False
    if any(form.is_complex or len(form.shapes) > 1 for form in forms):
        if len(forms) == 1:
            X, single = _real_rows(X, forms[0], hint)
        else:
            X = [_real_rows(y, form, hint)[0].ravel() for y, form in zip(X, forms, strict=True)]  # type: ignore[arg-type]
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
            f"The measurements must be (n, {width}), one row for each image, not {(n, *first)}."
            f"{hint}"
        )
    if first != (width,):
        if first == ():
            remedy = f"Reshape your data to (n, {width}), or check the sensing."
        elif n == width:
            remedy = (
                f"Each column seems to be an image's: pass {'X' if owner else 'measurements'}.T."
            )
        else:
            remedy = f"Check the sensing{', csr' * bool(owner)} and image_shape.{hint}"
        if not owner:
            raise ValueError(
                f"There are {(first or (n,))[0]} measurements, but the sensing takes {width} of "
                f"each image. {remedy}"
            )
        raise ValueError(
            f"X has {(first or (n,))[0]} features, but {owner} is expecting {width} features as "
            f"input, one per measurement. {remedy}"
        )
    return replace(describe(source, [first], flat=True), single=single)
