"""Checks of parameters that several estimators and functions share."""

import os
from collections.abc import Iterable, Mapping, Sized
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np
from scipy import sparse
from sklearn.utils._param_validation import HasMethods, Interval, StrOptions

from skcfa._runtime.geometry import brief
from skcfa._runtime.warn import warn
from skcfa.exceptions import UnusedParameterWarning

Constraints: TypeAlias = dict[str, list[object] | str]
Seed: TypeAlias = int | np.random.RandomState | None

POSITIVE = Interval(Real, 0, np.inf, closed="neither")
NON_NEGATIVE = Interval(Real, 0, np.inf, closed="left")
COUNT = Interval(Integral, 1, None, closed="left")
SEQUENCE = [tuple, list, np.ndarray]
NOISE = [StrOptions({"auto", "poisson"}), NON_NEGATIVE, "array-like"]
COMMON: Constraints = {
    "n_filters": [COUNT],
    "filter_size": [COUNT, *SEQUENCE],
    "image_shape": [None, *SEQUENCE],
    "channels": [StrOptions({"shared", "separate"})],
    "sparsity": [None, COUNT, Interval(Real, 0, 1, closed="right")],
    "alpha": [StrOptions({"auto"}), POSITIVE],
    "eta": [StrOptions({"auto"}), POSITIVE, *SEQUENCE],
    "positive": ["boolean"],
    "positive_filters": ["boolean"],
    "features": [StrOptions({"pooled", "codes"})],
    "windows": [StrOptions({"auto"}), COUNT],
    "max_iter": [COUNT],
    "tol": [NON_NEGATIVE],
    "batch_size": [None, COUNT],
    "memory": [None, str, os.PathLike, HasMethods(["cache"])],
    "random_state": ["random_state"],
    "n_jobs": [None, COUNT, Interval(Integral, None, -1, closed="right")],
    "verbose": ["verbose"],
}


def axes_of(filter_size: object) -> int:
    """Return the number of axes in ``filter_size`` if that is 1 or 3, and otherwise 0."""
    count = len(filter_size) if isinstance(filter_size, Sized) else 0
    return count if count in (1, 3) else 0


def read_eta(eta: object) -> float | tuple[float, float] | None:
    """Check ``eta``. Return a number, the two ends of a schedule, or None for "auto"."""
    if isinstance(eta, str):
        return None
    ends = np.array(eta, object, ndmin=1)
    if isinstance(eta, Real):
        return float(eta)
    if len(ends) != 2 or not all(isinstance(e, Real) and 0 < float(e) < np.inf for e in ends):
        raise ValueError(
            f"eta={eta!r} is not valid: a schedule is two positive numbers, (first, last), such as "
            "(0.001, 5)."
        )
    return float(ends[0]), float(ends[1])


def is_same_value(old: object, new: object) -> bool:
    """Tell whether two values of a parameter are the same object, or equal arrays or numbers."""
    if old is new:
        return True
    if sparse.issparse(old) and sparse.issparse(new):
        left, right = sparse.csr_array(old), sparse.csr_array(new)
        return bool(left.shape == right.shape and not (left != right).nnz)
    plain = (np.ndarray, np.generic, list, tuple, str, int, float)
    if not (isinstance(old, plain) and isinstance(new, plain)):
        return False
    if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
        return np.array_equal(old, new)
    return repr(old) == repr(new) or np.array_equal(np.array(old, object), np.array(new, object))


def changed_names(before: Mapping[str, object], now: Mapping[str, object]) -> set[str]:
    """Return the names of the parameters whose values differ from those that they had."""
    return {
        name for name in before.keys() & now.keys() if not is_same_value(before[name], now[name])
    }


def refuse_changes(names: Iterable[str], fitted_with: Mapping[str, object]) -> None:
    """Raise an error for any parameters that were changed after ``fit`` and cannot take effect."""
    if names := sorted(names):
        old_values = ", ".join(f"{name}={brief(fitted_with[name])}" for name in names)
        raise ValueError(
            f"{', '.join(names)} changed after fit, and cannot take effect in this call. Call fit "
            f"again, or go back to {old_values}."
        )


def warn_of_unused(name: str, value: object, reason: str) -> None:
    """Warn of a parameter that has no effect, given the others."""
    warn(f"{name}={brief(value)} has no effect, {reason}.", UnusedParameterWarning)
