"""Checks of parameters that several estimators and functions share."""

import os
from collections.abc import Sized
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np
from sklearn.utils._param_validation import HasMethods, Interval, StrOptions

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
    """Return the number of axes that a size names, or 0 if the images' shape is to tell."""
    count = len(filter_size) if isinstance(filter_size, Sized) else 0
    return count if count in (1, 3) else 0


def read_eta(eta: object) -> float | tuple[float, float] | None:
    """Return a number, a schedule, or None for "auto"."""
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
