"""Medians and interpolation for images in which NaN marks missing values."""

import numpy as np

from skcfa._runtime.types import Array


def channel_medians(images: Array) -> Array:
    """Return about each channel's median in ``(..., h, w)``, without NaN, or 0 if all are."""
    values = images.reshape(*images.shape[:-2], -1)
    values = np.sort(values[..., :: values.shape[-1] // 2**13 | 1], axis=-1)  # NaN comes last.
    middle = np.sum(~np.isnan(values), axis=-1, keepdims=True) // 2
    return np.expand_dims(np.nan_to_num(np.take_along_axis(values, middle, -1)), -1)


def fill_gaps(images: Array) -> Array:
    """Return ``(..., h, w)`` with no NaN: a row is interpolated, and an empty one is its neighbour.

    A plane that is all NaN becomes zeros.
    """
    gaps = np.isnan(images)
    if not gaps.any():
        return images
    filled = images.copy(order="C")
    h, w = images.shape[-2:]
    rows = filled.reshape(-1, w)
    gaps = gaps.reshape(-1, w).copy()
    every = np.arange(len(rows))
    # With its ends held at the nearest values, no row runs on into the next.
    rows[:, 0] = rows[every, gaps.argmin(1)]
    rows[:, -1] = rows[every, -1 - gaps[:, ::-1].argmin(1)]
    gaps[:, [0, -1]] = False
    wanted = np.flatnonzero(gaps)
    if len(wanted):
        ends = np.flatnonzero(gaps.ravel()[1:] != gaps.ravel()[:-1])
        ends[1::2] += 1
        rows.ravel()[wanted] = np.interp(wanted, ends, rows.ravel()[ends])
    for plane in filled.reshape(-1, h, w):
        known = np.flatnonzero(~np.isnan(plane[:, 0]))
        if 0 < len(known) < h:
            plane[:] = plane[
                known[np.interp(range(h), known, range(len(known))).round().astype(int)]
            ]
        elif not len(known):
            plane[:] = 0
    return filled
