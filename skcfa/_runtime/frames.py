"""Series as pandas and polars hold them: in the cells of a frame, or as a collection of frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning


def is_nested(X: Any) -> bool:
    """Tell whether X is a frame or a series whose cells are series."""
    if not (hasattr(X, "to_frame") or hasattr(X, "columns")) or not hasattr(X, "to_numpy"):
        return False
    corner = (0, 0) if hasattr(X, "columns") else 0
    return 0 not in X.shape and bool(np.shape(getattr(X, "iloc", X)[corner]))


def unnest(X: Any) -> list[Any]:
    """Return a series for each row. Several columns are its channels."""
    if hasattr(X, "iloc"):
        rows = X.to_numpy().reshape(len(X), -1).tolist()
    else:
        rows = (X if hasattr(X, "columns") else X.to_frame()).rows()
    if len(rows[0]) == 1:
        return [cell for (cell,) in rows]
    if uneven := [i for i, cells in enumerate(rows) if len(set(map(np.shape, cells))) > 1]:
        raise ValueError(
            f"The series in row {uneven[0]} of X differ in length, but as the channels of one "
            "recording they need the same. Resample them, or use a transformer for each column."
        )
    return [np.stack(cells, axis=-1) for cells in rows]


def _frames(X: Any) -> list[Any]:
    """Return the frames in X whose columns scikit-learn would not check."""
    if is_nested(X) and X.shape[1:] in ((), (1,)) and hasattr((cells := unnest(X))[0], "columns"):
        return cells
    if hasattr(X, "columns"):
        return [X] if is_nested(X) or not all(isinstance(c, str) for c in X.columns) else []
    listed = isinstance(X, Sequence) or (isinstance(X, np.ndarray) and X.ndim == 1)
    return list(X) if listed and len(X) and hasattr(X[0], "columns") else []


def _names(frame: Any) -> tuple[str, ...] | None:
    return tuple(map(str, getattr(frame, "columns", ()))) or None


def _counted(names: tuple[str, ...]) -> bool:
    """Tell whether they are only the places of columns that were given no names."""
    return all(name == str(i) for i, name in enumerate(names))


def column_names(X: Any) -> tuple[str, ...] | None:
    """Return the names of the first such frame's columns, if there is one."""
    return next(map(_names, _frames(X)), None)


def in_order(X: Any, names: tuple[str, ...] | None) -> Any:
    """Return X with each such frame's columns in the order of ``names``, or of the first's."""
    if not (frames := _frames(X)) or not (names := names or column_names(X)):
        return X
    alone = frames[0] is X
    for i, frame in enumerate(frames):
        if (own := _names(frame) or names) == names:
            continue
        if sorted(own) == sorted(set(names)):
            labels = dict(zip(own, frame.columns, strict=True))
            frames[i] = frame[[labels[name] for name in names]]
        elif not (_counted(own) or _counted(names)):
            warn(
                f"Frame {i} of X has the column names {own[:8]}, where {names[:8]} were expected. "
                "Its columns are read in their order. Rename them if that is right.",
                InputWarning,
            )
    return frames[0] if alone else frames
