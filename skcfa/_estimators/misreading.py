"""Shapes that can be read two ways. The values tell which, as neighbours are alike."""

import warnings

import numpy as np

from skcfa._runtime.inputs import Samples

_SURVEYED = 32
_UNLIKE = 3.0  # The squared differences between rows, over those along them.
_FEW_CHANNELS = 16


def warn_of_misreading(samples: Samples, axes: int) -> None:
    """Warn of arrays whose rows are not neighbours: cut-up signals, or channels before time."""
    shape = samples.shapes[0][-2:] if axes == 1 else samples.shapes[0]
    if len(shape) != 2 or min(shape) < 2:
        return
    index = np.linspace(0, len(samples) - 1, 1 if samples.ragged else min(len(samples), _SURVEYED))
    values = samples.rows(index.astype(int)).reshape(-1, *shape) / (samples.peak or 1.0)
    between, along = (float(np.mean(np.diff(values, axis=axis) ** 2)) for axis in (1, 2))
    rows, length = shape
    if samples.flat:
        seams = float(np.mean((values[:, 1:, 0] - values[:, :-1, -1]) ** 2))
        if between > _UNLIKE * max(along, seams):
            warnings.warn(
                f"The rows of X are read as images of shape {shape}, but their values run on as "
                f"signals do. For signals, set image_shape=({rows * length},); for images, set "
                f"image_shape={shape}.",
                stacklevel=2,
            )
    elif 2 * rows <= length:
        likely = axes == 1 or (rows <= _FEW_CHANNELS and 8 * rows <= length)
        if between > (1.0 if likely else _UNLIKE) * along:
            warnings.warn(
                f"X looks like (n, channels, times), with {rows} channels, but channels go last. "
                f"Pass X.swapaxes(1, 2), with a filter_size of one axis, such as (7,). If the "
                f"shape is meant, set image_shape={shape}.",
                stacklevel=2,
            )
