"""Series as pandas holds them: in the cells of a frame, or as a list of frames."""

from typing import Any

import numpy as np

from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning


def is_nested(X: Any) -> bool:
    """Tell whether X is a pandas object whose cells are series."""
    return hasattr(X, "iloc") and X.size > 0 and np.ndim(X.iloc[(0,) * X.ndim]) > 0


def unnest(X: Any) -> list[Any]:
    """Return a series for each row. Several columns are its channels."""
    rows = X.to_numpy().reshape(len(X), -1)
    if rows.shape[1] == 1:
        return list(rows[:, 0])
    if uneven := [i for i, cells in enumerate(rows) if len(set(map(np.shape, cells))) > 1]:
        raise ValueError(
            f"The series in row {uneven[0]} of X differ in length, but as the channels of one "
            "recording they need the same. Resample them, or use a transformer for each column."
        )
    return [np.stack(cells, axis=-1) for cells in rows]


def _frames(X: Any) -> list[Any]:
    """Return the frames in X whose columns scikit-learn would not check."""
    if hasattr(X, "columns"):
        return [X] if is_nested(X) or not all(isinstance(c, str) for c in X.columns) else []
    return list(X) if isinstance(X, list | tuple) and X and hasattr(X[0], "columns") else []


def _names(frame: Any) -> tuple[str, ...] | None:
    columns = list(getattr(frame, "columns", ()))
    return tuple(map(str, columns)) if any(isinstance(c, str) for c in columns) else None


def column_names(X: Any) -> tuple[str, ...] | None:
    """Return the names of the first such frame's columns, if it has any."""
    return next(map(_names, _frames(X)), None)


def in_order(X: Any, names: tuple[str, ...] | None) -> Any:
    """Return X with each such frame's columns in the order of ``names``, or of the first's."""
    if not (frames := _frames(X)) or not (names := names or column_names(X)):
        return X
    for i, frame in enumerate(frames):
        if (own := _names(frame) or names) == names:
            continue
        if sorted(own) == sorted(set(names)):
            frames[i] = frame.take([own.index(name) for name in names], axis=1)
        else:
            warn(
                f"Frame {i} of X has the column names {own[:8]}, where {names[:8]} were expected. "
                "Its columns are read in their order. Rename them if that is right.",
                InputWarning,
            )
    return frames[0] if hasattr(X, "columns") else frames
