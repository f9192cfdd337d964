"""Patches on a regular grid. With a matrix product they make a strided convolution.

Arrays are ``(n, *sides, channels)``, and zero outside. A patch is a row: its sides, then channels.
"""

import math
from functools import lru_cache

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
        self._corners = (pitches * stride) @ np.indices(self.grid, np.intp).reshape(len(size), -1)
        runs = np.indices((*size[:-1], 1) if dilation == 1 else size, np.intp)
        self._runs = (pitches * spacing) @ runs.reshape(len(size), -1)
        self._size = math.prod(size) * channels

    def gather(self, arrays: Array, extend: bool = False) -> Array:
        """Return ``(n, cells, values)``. With ``extend``, the edges go on in place of zeros."""
        padded = np.zeros((len(arrays), *self._padded), arrays.dtype)
        padded[self._window] = arrays
        for axis, inside in enumerate(self._window[1:] if extend else (), 1):
            lines = padded.swapaxes(0, axis)
            lines[: inside.start], lines[inside.stop :] = (
                lines[inside.start],
                lines[inside.stop - 1],
            )
        shape = len(arrays), len(self._corners), self._size
        patches = aligned_zeros(shape, arrays.dtype, clear=False)
        _move(padded.reshape(len(arrays), -1), self._corners, self._runs, patches, False)
        return patches

    def scatter(self, patches: Array) -> Array:
        """The adjoint of ``gather``."""
        padded = np.zeros((len(patches), *self._padded), patches.dtype)
        _move(padded.reshape(len(patches), -1), self._corners, self._runs, patches, True)
        return padded[self._window]


#: ``Patches``, made once for each geometry.
patches_of = lru_cache(128)(Patches)
