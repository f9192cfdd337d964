"""Checks and conversions for the arrays that users pass in."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skcfa._runtime.geometry import brief
from skcfa._runtime.types import Array


def as_numbers(value: Any, name: str = "X", gaps: bool = False) -> Array:
    """Return ``value`` as an array of real numbers, with no copy if it is one already.

    With ``gaps``, missing and masked values are allowed, and become NaN.
    """
    if hasattr(value, "getbands"):  # A Pillow image; a palette's indices are not intensities.
        value = value.convert("RGB") if value.mode in ("P", "PA") else value
    missing = hasattr(value, "isna") and np.any(np.asarray(value.isna()))
    if gaps and (missing or np.ma.is_masked(value)):
        return np.asarray(
            value.to_numpy(float, na_value=np.nan)
            if missing
            else value.astype(float).filled(np.nan)
        )
    if np.ma.is_masked(value) and not missing:
        raise ValueError(f"{name} has masked values. Fill them, or pass the mask as sensing.")
    if missing and np.asarray(value).dtype.hasobject:  # Plain NaN gets a fuller message later.
        raise ValueError(f"{name} contains NaN or missing values. Remove or fill them.")
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported in {name}. Images are real in an estimator: complex "
            'measurements of them need input="measurements" and a complex sensing, such as '
            "FourierSensing. For a complex scene, call recover with dtype=complex."
        )
    if array.dtype.kind == "O":
        return array.astype(np.float64)
    if array.dtype.kind not in "buif":
        raise ValueError(f"{name} must hold numbers, not {array.dtype}. Load or convert it first.")
    return array


def as_complex(value: Any, name: str) -> Array:
    """Return a complex copy of an array of numbers."""
    return np.array(value if np.iscomplexobj(value) else as_numbers(value, name), np.complex128)


def finite_range(array: Array, name: str, gaps: bool = False) -> tuple[float, float]:
    """Return the least and greatest values. Refuse infinity, and NaN unless it marks ``gaps``."""
    low, high = float(array.min()), float(array.max())
    if gaps and math.isnan(low) and not sparse.issparse(array):
        low, high = (float(f.reduce(array, None, initial=0)) for f in (np.fmin, np.fmax))
    if not (math.isfinite(low) and math.isfinite(high)):
        found = "NaN" if math.isnan(low) else "infinity"
        remedies = (
            " Give series that are padded with it as a list, each at its own length. To fill a "
            "gap, call recover with a MaskSensing of the values that are there. A learner with "
            "fit_background=True takes gaps as they are."
        )
        raise ValueError(
            f"{name} contains {found}. Remove or fill those values first."
            + remedies * (name == "X" and math.isnan(low))
        )
    return low, high


def read_filters(value: ArrayLike, name: str) -> Array:
    """Check a user's filters, and return a float64 copy."""
    filters = np.array(as_numbers(value, name), np.float64)
    if not 2 <= filters.ndim <= 5 or not filters.size:
        raise ValueError(
            f"{name} has shape {filters.shape}, but must be (n_filters, fh, fw), with channels "
            "last if there are any, or (n_filters, length) for signals."
        )
    if finite_range(filters, name) == (0, 0):
        raise ValueError(f"{name} is all zeros, so it can code nothing.")
    return filters


def check_value_range(value: object) -> tuple[float, float] | None:
    """Validate bounds on the pixels."""
    if value is None:
        return None
    ends = list(np.array(value, object, ndmin=1))
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
        raise ValueError(
            f"value_range={brief(value)} is not valid: give (low, high) with low < high, such as "
            "(0, 255) or (0, np.inf)."
        )
    return float(ends[0]), float(ends[1])


def to_real(values: Array) -> Array:
    """Interleave the parts of complex rows, scaled so that each has the whole's noise level."""
    if not np.iscomplexobj(values):
        return values
    return np.ascontiguousarray(values * math.sqrt(2)).view(values.real.dtype)


def to_complex(rows: Array) -> Array:
    """Undo ``to_real``."""
    return np.asarray(rows[:, ::2] + 1j * rows[:, 1::2]) / math.sqrt(2)
