"""Warnings that point at the user's own line."""

import inspect
import warnings

from skcfa._runtime.types import Array

_LIBRARIES = {"skcfa", "sklearn", "joblib", "contextlib", "functools"}
_NAMED = 5


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the nearest caller that is not skcfa, nor a library that calls it for the user."""
    frame = inspect.currentframe()
    level = 1
    while (
        frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def name_samples(indices: Array) -> str:
    """Return the first few of some samples, for a message."""
    listed = ", ".join(map(str, indices[:_NAMED].tolist())) + ", …" * (len(indices) > _NAMED)
    return f"sample{'s' * (len(indices) > 1)} {listed}"
