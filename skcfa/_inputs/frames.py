"""Data frames: those whose cells are series, and collections of frames with named columns."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError

from skcfa._runtime.types import Array


def as_frame(X: Any) -> nw.DataFrame[Any] | None:
    """Return X as a narwhals frame, with one column if it is a series, or None if it is neither."""
    try:
        data = nw.from_native(X, eager_only=True, allow_series=True, pass_through=True)
    except DuplicateError:  # Columns that share a name can only be read by position, as an array.
        return None
    if isinstance(data, nw.Series):
        return data.to_frame()
    return data if isinstance(data, nw.DataFrame) else None


def nested_rows(X: Any) -> list[tuple[Any, ...]]:
    """Return the rows of a frame or a series whose cells are themselves series, or else nothing."""
    frame = as_frame(X)
    return frame.rows() if frame is not None and _is_nested(frame) else []


def unnest(X: Any) -> Any:
    """Turn a frame whose cells are series into a list of recordings, with a channel per column.

    Anything else is returned as it is.
    """
    rows = nested_rows(X)
    if not rows:
        return X
    if len(rows[0]) == 1:
        return [cell for (cell,) in rows]
    for i, cells in enumerate(rows):
        if len({np.shape(cell) for cell in cells}) > 1:
            raise ValueError(
                f"The series in row {i} of X differ in length, but as the channels of one "
                "recording they need the same. Resample them, or use a transformer for each column."
            )
    return [np.stack(cells, axis=-1) for cells in rows]


def feature_names(X: Any) -> Array | None:
    """Return scikit-learn's ``feature_names_in_``: the names of an ordinary frame's columns."""
    frame = as_frame(X) if is_frame(X) else None
    return np.array(frame.columns, object) if frame is not None and _is_table(frame) else None


def column_names(X: Any) -> tuple[str, ...] | None:
    """Return the column names of the first frame in X that scikit-learn would not check."""
    frames = _unchecked_frames(X)
    return _names(frames[0]) if frames else None


def in_order(X: Any, names: tuple[str, ...] | None) -> Any:
    """Put the columns of the frames in X in the order of ``names``, or else of the first frame's.

    Ordinary frames with names that are all strings are left to scikit-learn, which checks them.
    """
    frames = _unchecked_frames(X)
    names = names or column_names(X)
    if not frames or not names:
        return X
    ordered = [_reorder(frame, names, i) for i, frame in enumerate(frames)]
    return ordered[0] if frames[0] is X else ordered


def is_frame(X: Any) -> bool:
    """Tell whether X is a data frame of any library."""
    return bool(nw.dependencies.is_into_dataframe(X))


def _is_nested(frame: nw.DataFrame[Any]) -> bool:
    return 0 not in frame.shape and bool(np.shape(frame.row(0)[0]))


def _is_table(frame: nw.DataFrame[Any]) -> bool:
    """Tell whether a frame holds plain numbers under names that are all strings."""
    return all(isinstance(name, str) for name in frame.columns) and not _is_nested(frame)


def _unchecked_frames(X: Any) -> list[Any]:
    """Return the frames in X whose columns scikit-learn would not check."""
    frame = as_frame(X)
    if frame is None:
        is_list = isinstance(X, Sequence) or (isinstance(X, np.ndarray) and X.ndim == 1)
        return list(X) if is_list and len(X) and is_frame(X[0]) else []
    if frame.shape[1] == 1 and _is_nested(frame) and is_frame(frame.row(0)[0]):
        return list(unnest(X))
    return [X] if is_frame(X) and not _is_table(frame) else []


def _names(X: Any) -> tuple[str, ...] | None:
    frame = as_frame(X) if is_frame(X) else None
    return None if frame is None else tuple(map(str, frame.columns))


def _are_positions(names: tuple[str, ...]) -> bool:
    """Tell whether names are only 0, 1, 2 and so on, as columns get when they are given none."""
    return all(name == str(i) for i, name in enumerate(names))


def _reorder(X: Any, names: tuple[str, ...], number: int) -> Any:
    """Return the frame with its columns in the order of ``names``."""
    own = _names(X) or names
    if own == names:
        return X
    if sorted(own) == sorted(names):
        return nw.from_native(X, eager_only=True)[:, [own.index(n) for n in names]].to_native()
    if _are_positions(own) or _are_positions(names):
        return X
    raise ValueError(
        f"Frame {number} of X has the column names {own[:8]}, but {names[:8]} were expected. "
        "Rename its columns or, to read them by position, pass frame.to_numpy()."
    )
