"""Shapes that can be read two ways. The values tell which, as neighbours in time are alike."""

from typing import Any

import numpy as np

from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import CHANNELS_LAST, Samples
from skcfa._runtime.scaling import fill_gaps
from skcfa._runtime.types import Array
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning

_SURVEYED, _LONGEST = 32, 1024  # Samples, and positions along a side of each.
_UNLIKE = 3.0  # The squared differences along one axis, over those along another.
_FEW_CHANNELS = 16


def _roughness(values: Array, axis: int) -> float:
    """Return the mean squared difference of neighbours, which is infinite if there are none."""
    return float(np.mean(np.diff(values, axis=axis) ** 2)) if values.shape[axis] > 1 else np.inf


def _survey(samples: Samples, index: Any) -> Array:
    """Return the first part of some samples, as ``(n, channels, h, w)``."""
    pieces = [samples.piece(int(i), slice(_LONGEST), slice(_LONGEST)) for i in index]
    return fill_gaps(np.array(pieces)) / (samples.peak or 1.0)


def _rows_are_time_steps(X: Any, samples: Samples) -> str | None:
    """A table's rows are taken for samples. They may be the steps of one recording, or of many."""
    n, width = len(samples), int(np.prod(samples.shapes[0]))
    if n < 8 or width > _LONGEST:
        return None
    table = _survey(samples, range(min(n, 256))).reshape(min(n, 256), -1)
    between, along = _roughness(table, 0), _roughness(table, 1)
    runs_on = _UNLIKE * between < min(along, 2 * float(table.var(axis=0).mean()))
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


def _axes_are_swapped(samples: Samples, axes: int) -> str | None:
    """Two axes are taken for a picture's, or for time and channels."""
    channels, h, w = planar_shape(samples.shapes[0])
    if (channels if axes != 1 else h) > 1 or (w if axes == 1 else h) * (
        channels if axes == 1 else w
    ) < 2:
        return None
    index = np.linspace(0, len(samples) - 1, 1 if samples.ragged else min(len(samples), _SURVEYED))
    values = _survey(samples, index)
    values, shape = (
        (values[:, :, 0].swapaxes(1, 2), (w, channels)) if axes == 1 else (values[:, 0], (h, w))
    )
    (rows, length), between, along = shape, _roughness(values, 1), _roughness(values, 2)
    meant = f"If the shape is meant, set image_shape={shape}."
    if axes == 1:
        swapped = length > 1 and between > along * (
            0.5 if rows < length else _UNLIKE * rows / length
        )
    elif rows == 1:
        return None
    elif samples.flat:
        seams = float(np.mean((values[:, 1:, 0] - values[:, :-1, -1]) ** 2))
        if between > _UNLIKE * max(along, seams):
            return (
                f"The rows of X are read as images of shape {shape}, but their values run on as "
                f"signals do. For signals, set image_shape=({rows * length},); for images, set "
                f"image_shape={shape}."
            )
        return None
    elif length <= _FEW_CHANNELS and 4 * length <= rows and along > _UNLIKE * between:
        return (
            f"X is read as pictures of shape {shape}, but looks like recordings of {length} "
            f"channels. For those, give filter_size one axis, such as (7,). {meant}"
        )
    else:
        few = rows <= _FEW_CHANNELS and 8 * rows <= length
        margin = 1.0 if few else _UNLIKE if 2 * rows <= length else _UNLIKE**2
        swapped = rows < length and between > margin * along
    if swapped:
        return (
            f"X looks like (n, channels, times), with {rows} channel(s). {CHANNELS_LAST} Give "
            f"filter_size one axis, such as (7,). {meant}"
        )
    return None


def warn_of_misreading(X: Any, samples: Samples, axes: int) -> None:
    """Warn of a layout that is likelier another than the one that it is read as."""
    message = (
        _rows_are_time_steps(X, samples)
        if samples.flat and not isinstance(samples.source, list)
        else None
    )
    if message := message or _axes_are_swapped(samples, axes):
        warn(message, InputWarning)
