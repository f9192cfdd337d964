"""Warnings for shapes that can be read in two ways.

The values show which is meant, because neighbours in time or in space are alike.
"""

from typing import Any

import numpy as np

from skcfa._inputs.batch import Batch
from skcfa._inputs.gaps import fill_gaps
from skcfa._inputs.shapes import CHANNELS_LAST
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.types import Array
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning

_SURVEYED = 32  # The number of images that are looked at.
_LONGEST = 1024  # The most positions that are looked at along a side.
_ROUGHER = 3.0  # The ratio of two axes' squared differences that counts as clear evidence.
_FEW_CHANNELS = 16


def _roughness(values: Array, axis: int) -> float:
    """Return the mean squared difference of neighbours, which is infinite if there are none."""
    return float(np.mean(np.diff(values, axis=axis) ** 2)) if values.shape[axis] > 1 else np.inf


def _survey(batch: Batch, index: Any) -> Array:
    """Return the first corner of some images, as ``(n, channels, h, w)`` with a peak of 1."""
    pieces = [batch.piece(int(i), slice(_LONGEST), slice(_LONGEST)) for i in index]
    return fill_gaps(np.array(pieces)) / (batch.peak or 1.0)


def _rows_are_time_steps(X: Any, batch: Batch) -> str | None:
    """Return a message if a table's rows, which are read as samples, look like time steps."""
    n = len(batch)
    width = int(np.prod(batch.shapes[0]))
    if n < 8 or width > _LONGEST:
        return None
    table = _survey(batch, range(min(n, 256))).reshape(min(n, 256), -1)
    between = _roughness(table, 0)
    along = _roughness(table, 1)
    runs_on = _ROUGHER * between < min(along, 2 * float(table.var(axis=0).mean()))
    if getattr(getattr(X, "index", None), "nlevels", 1) > 1:
        steps = n / len(X.index.droplevel(-1).unique())
        if runs_on or (2 * along > between and width < 2 * steps):
            levels = list(range(X.index.nlevels - 1))
            return (
                f"Each of the {n} rows of X is read as a sample of its own. If the last level of "
                f"its index is time, pass [part for _, part in X.groupby(level={levels})]. If the "
                f"rows are samples, set image_shape=({width},)."
            )
    elif runs_on and n > width:
        return (
            f"The {n} rows of X are read as samples, but they run on as the time steps of one "
            f"recording do. For one recording of {width} channel(s), pass X[None] or [X], with a "
            f"filter_size of one axis. If the rows are samples, set image_shape=({width},)."
        )
    return None


def _axes_are_swapped(batch: Batch, axes: int) -> str | None:
    """Return a message if a picture looks like a recording, or time and channels look swapped."""
    channels, h, w = planar_shape(batch.shapes[0])
    shape = (w, channels) if axes == 1 else (h, w)
    has_third_axis = (h if axes == 1 else channels) > 1
    if has_third_axis or shape[0] * shape[1] < 2:
        return None
    index = np.linspace(0, len(batch) - 1, 1 if batch.ragged else min(len(batch), _SURVEYED))
    values = _survey(batch, index)
    values = values[:, :, 0].swapaxes(1, 2) if axes == 1 else values[:, 0]
    rows, length = shape
    between = _roughness(values, 1)
    along = _roughness(values, 2)
    meant = f"If the shape is meant, set image_shape={shape}."
    if axes == 1:
        swapped = length > 1 and between > along * (
            0.5 if rows < length else _ROUGHER * rows / length
        )
    elif rows == 1:
        return None
    elif batch.flat:
        seams = float(np.mean((values[:, 1:, 0] - values[:, :-1, -1]) ** 2))
        if between > _ROUGHER * max(along, seams):
            return (
                f"The rows of X are read as images of shape {shape}, but their values run on as "
                f"signals do. For signals, set image_shape=({rows * length},); for images, set "
                f"image_shape={shape}."
            )
        return None
    elif length <= _FEW_CHANNELS and 4 * length <= rows and along > _ROUGHER * between:
        return (
            f"X is read as pictures of shape {shape}, but looks like recordings of {length} "
            f"channels. For those, give filter_size one axis, such as (7,). {meant}"
        )
    else:
        few = rows <= _FEW_CHANNELS and 8 * rows <= length
        margin = 1.0 if few else _ROUGHER if 2 * rows <= length else _ROUGHER**2
        swapped = rows < length and between > margin * along
    if swapped:
        return (
            f"X looks like (n, channels, times), with {rows} channel(s). {CHANNELS_LAST} Give "
            f"filter_size one axis, such as (7,). {meant}"
        )
    return None


def warn_of_misread_axes(X: Any, batch: Batch, axes: int) -> None:
    """Warn if the axes of X probably mean something other than what they are read as."""
    is_table = batch.flat and not isinstance(batch.source, list)
    message = (is_table and _rows_are_time_steps(X, batch)) or _axes_are_swapped(batch, axes)
    if message:
        warn(message, InputWarning)
