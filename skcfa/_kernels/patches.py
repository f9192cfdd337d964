"""Patches on a regular grid. With a matrix product they make a strided convolution.

Arrays are ``(n, *sides, channels)``, and zero outside. A patch is a row: its sides, then channels.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from skcfa._kernels.simd import SPAN, aligned_zeros, kernel, load_span, pointer, store
from skcfa._runtime.types import Array

Sides = tuple[int, ...]


@kernel
def _move(padded: Array, corners: Array, runs: Array, patches: Array, back: bool) -> None:
    """Copy each run of each patch out of ``padded``, or add it ``back``."""
    n, count, size = patches.shape
    length = size // len(runs)
    whole = length - length % SPAN
    for m in range(n):
        for p in range(count):
            if length == 1 and not back:  # As in a dilated signal, where the loops below are slow.
                pixels = pointer(padded, m * padded.shape[1] + corners[p])
                run = pointer(patches, (m * count + p) * size)
                for r in range(size):
                    run[r] = pixels[runs[r]]
                continue
            for r in range(len(runs)):
                pixels = pointer(padded, m * padded.shape[1] + corners[p] + runs[r])
                run = pointer(patches, (m * count + p) * size + r * length)
                if back:
                    for k in range(0, whole, SPAN):
                        store(pixels, k, load_span(pixels, k) + load_span(run, k))
                    for k in range(whole, length):
                        pixels[k] += run[k]
                else:
                    for k in range(0, whole, SPAN):
                        store(run, k, load_span(pixels, k))
                    for k in range(whole, length):
                        run[k] = pixels[k]


class Patches:
    """A patch of ``size`` around each cell of ``stride``, in arrays of ``shape`` without n.

    Along the last side, a patch's pixels are ``dilation`` apart.
    """

    def __init__(self, shape: Sides, size: Sides, stride: Sides, dilation: int = 1) -> None:
        *sides, channels = shape
        #: The number of cells along each axis.
        self.grid = tuple(-(-side // step) for side, step in zip(sides, stride, strict=True))
        spacing = np.array([1] * (len(size) - 1) + [dilation], np.intp)
        margins = np.maximum(np.subtract(size, 1) * spacing + 1 - stride, 0)
        self._padded = (*(np.multiply(self.grid, stride) + margins).tolist(), channels)
        self._window = (
            slice(None),
            *(slice(m // 2, m // 2 + side) for m, side in zip(margins, sides, strict=True)),
        )
        pitches = np.cumprod(self._padded[:0:-1], dtype=np.intp)[::-1]
        self._steps = (pitches * stride).tolist()
        runs = np.indices((*size[:-1], 1) if dilation == 1 else size, np.intp)
        self._runs = (pitches * spacing) @ runs.reshape(len(size), -1)
        #: The number of values in a patch.
        self.size = math.prod(size) * channels

    def corners(self, tile: Sequence[slice] | None = None) -> Array:
        """Return where the patches of a tile, or of the whole grid, lie in ``pad``'s result."""
        if tile is None:
            return self._all_corners
        corners = np.zeros(1, np.intp)
        for part, step in zip(tile, self._steps, strict=True):
            offsets = np.arange(part.start, part.stop, dtype=np.intp) * step
            corners = (corners[:, None] + offsets).ravel()
        return corners

    @cached_property
    def _all_corners(self) -> Array:
        return self.corners([slice(0, count) for count in self.grid])

    def pad(self, arrays: Array, extend: bool = False) -> Array:
        """Add the margins: zeros or, with ``extend``, the edges' values."""
        padded = np.zeros((len(arrays), *self._padded), arrays.dtype)
        padded[self._window] = arrays
        for axis, inside in enumerate(self._window[1:] if extend else (), 1):
            lines = padded.swapaxes(0, axis)
            lines[: inside.start], lines[inside.stop :] = (
                lines[inside.start],
                lines[inside.stop - 1],
            )
        return padded

    def cut(self, padded: Array, corners: Array) -> Array:
        """Return ``(n, corners, values)``."""
        patches = aligned_zeros((len(padded), len(corners), self.size), padded.dtype, clear=False)
        _move(padded.reshape(len(padded), -1), corners, self._runs, patches, False)
        return patches

    def gather(self, arrays: Array) -> Array:
        """Return ``(n, cells, values)``."""
        return self.cut(self.pad(arrays), self.corners())

    def scatter(self, patches: Array) -> Array:
        """The adjoint of ``gather``."""
        padded = np.zeros((len(patches), *self._padded), patches.dtype)
        _move(padded.reshape(len(patches), -1), self.corners(), self._runs, patches, True)
        return padded[self._window]


#: ``Patches``, made once for each geometry.
patches_of = lru_cache(128)(Patches)
