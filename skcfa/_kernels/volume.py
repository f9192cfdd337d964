"""Convolution along a third axis, as a dictionary over two.

A volume's frames are held as channels, a frame's own channels together. A filter of three axes,
``(banks, n_filters, depth, frames, fh, fw)``, is copied to each place at which it touches the
volume. ``Convolution`` skips the frames that those copies leave empty, so they cost no time.
"""

import numpy as np

from skcfa._runtime.types import Array


def _places(shape: tuple[int, ...], frames: int) -> list[tuple[int, int, slice, slice]]:
    """List each copy's place and bank, the frames that it covers, and its own that lie there."""
    banks = shape[0]
    length = shape[3]
    return [
        (
            place,
            bank,
            slice(max(place - length + 1, 0), place + 1),
            slice(max(length - 1 - place, 0), frames + length - 1 - place),
        )
        for place, bank in np.ndindex(frames + length - 1, banks)
    ]


def unroll(filters: Array, channels: int) -> Array:
    """Return one bank of all the copies, by place, bank and filter. Two axes are left as is."""
    if filters.ndim == 5:
        return filters
    banks, count, depth, length, fh, fw = filters.shape
    frames = channels // (banks * depth)
    out = np.zeros((frames + length - 1, banks, count, frames, banks, depth, fh, fw), filters.dtype)
    for place, bank, covered, own in _places(filters.shape, frames):
        out[place, bank, :, covered, bank] = filters[bank, :, :, own].swapaxes(1, 2)
    return out.reshape(1, -1, channels, fh, fw)


def fold(copies: Array, shape: tuple[int, ...]) -> Array:
    """The adjoint of ``unroll``, for filters of a shape."""
    if len(shape) == 5:
        return copies
    banks, count, depth, _, fh, fw = shape
    frames = copies.shape[2] // (banks * depth)
    out = np.zeros(shape, copies.dtype)
    copies = copies.reshape(-1, banks, count, frames, banks, depth, fh, fw)
    for place, bank, covered, own in _places(shape, frames):
        out[bank, :, :, own] += copies[place, bank, :, covered, bank].swapaxes(1, 2)
    return out


def per_filter(values: Array, shape: tuple[int, ...]) -> Array:
    """Sum a value over each filter's copies. The result broadcasts against the filters."""
    return np.asarray(values.reshape(-1, *shape[:2], *[1] * (len(shape) - 2)).sum(axis=0))
