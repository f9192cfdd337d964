"""Dense 3 by 3 convolutions between feature maps, by Winograd's minimal filtering.

F(4×4, 3×3), as in Lavin and Gray (2016), gets a tile of 16 outputs from 36 products and not 144::

    Y = Aᵀ [(G g Gᵀ) ⊙ (Bᵀ d B)] A

Maps are ``(n, h, w, channels)`` with a multiple of ``LANES`` channels, and zero outside. Filters
are ``(3, 3, inputs, outputs)``. No result depends on the other images of a batch.
"""

import threading
from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

from skcfa._kernels.simd import (
    LANES,
    TILE,
    Pointer,
    Vector,
    add_product,
    aligned_zeros,
    helper,
    kernel,
    load,
    maximum,
    plain,
    pointer,
    set_product,
    store,
    where_positive,
)
from skcfa._runtime.types import Array
from skcfa._runtime.workers import share

_G = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_G2 = {np.dtype(kind): np.kron(_G, _G).astype(kind) for kind in (np.float32, np.float64)}
_CHUNK = 24  # Tiles in work at once: their transforms then stay in the second-level cache.
_THRESHOLD, _ADD, _MASK = range(3)


@helper
def _b_t(
    a: Vector,
    b: Vector,
    c: Vector,
    d: Vector,
    e: Vector,
    f: Vector,
    out: Pointer,
    at: int,
    step: int,
) -> None:
    """Store Bᵀ times six vectors."""
    even = e - c * 4
    odd = d - b * 4
    near = e - c
    far = (d - b) * 2
    store(out, at, a * 4 - c * 5 + e)
    store(out, at + step, even + odd)
    store(out, at + 2 * step, even - odd)
    store(out, at + 3 * step, near + far)
    store(out, at + 4 * step, near - far)
    store(out, at + 5 * step, b * 4 - d * 5 + f)


@helper
def _a_t(source: Pointer, at: int, step: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Return Aᵀ times six vectors."""
    b = load(source, at + step)
    c = load(source, at + 2 * step)
    d = load(source, at + 3 * step)
    e = load(source, at + 4 * step)
    near = b + c
    far = d + e
    odd = b - c
    wide = d - e
    last = odd + wide * 8 + load(source, at + 5 * step)
    return load(source, at) + near + far, odd + wide * 2, near + far * 4, last


@helper
def _a(a: Vector, b: Vector, c: Vector, d: Vector, out: Pointer, at: int, step: int) -> None:
    """Store A times four vectors."""
    even = a + c
    odd = b + d
    far = a + c * 4
    wide = b * 2 + d * 8
    store(out, at, a)
    store(out, at + step, even + odd)
    store(out, at + 2 * step, even - odd)
    store(out, at + 3 * step, far + wide)
    store(out, at + 4 * step, far - wide)
    store(out, at + 5 * step, d)


@helper
def _locate(tile: int, h: int, w: int, places: Pointer) -> None:
    """List the 36 positions that a tile reads, with -1 for those outside the map."""
    down, across = (h + 3) // 4, (w + 3) // 4
    image = tile // across // down
    top = tile // across % down * 4 - 1
    left = tile % across * 4 - 1
    for entry in range(36):
        i, j = top + entry // 6, left + entry % 6
        places[entry] = (image * h + i) * w + j if 0 <= i < h and 0 <= j < w else -1


@helper
def _read(maps: Pointer, place: int, channels: int, zero: Vector) -> Vector:
    return load(maps, place * channels) if place >= 0 else zero


@helper
def _transform_inputs(
    maps: Pointer, channels: int, places: Pointer, work: Pointer, out: Pointer
) -> None:
    """Store Bᵀ d B as ``(36, channels)``."""
    zero = load(work, 36 * LANES)
    row = 6 * LANES
    for k in range(0, channels, LANES):
        some = pointer(maps, k)
        for j in range(6):
            a = _read(some, places[j], channels, zero)
            b = _read(some, places[j + 6], channels, zero)
            c = _read(some, places[j + 12], channels, zero)
            d = _read(some, places[j + 18], channels, zero)
            e = _read(some, places[j + 24], channels, zero)
            f = _read(some, places[j + 30], channels, zero)
            _b_t(a, b, c, d, e, f, work, j * LANES, row)
        for i in range(6):
            a, b = load(work, i * row), load(work, i * row + LANES)
            c = load(work, i * row + 2 * LANES)
            d = load(work, i * row + 3 * LANES)
            e = load(work, i * row + 4 * LANES)
            f = load(work, i * row + 5 * LANES)
            _b_t(a, b, c, d, e, f, out, 6 * i * channels + k, channels)


@helper
def _transform_gradients(
    maps: Pointer, channels: int, places: Pointer, work: Pointer, out: Pointer
) -> None:
    """Store A dY Aᵀ as ``(36, channels)``."""
    zero = load(work, 36 * LANES)
    row = 6 * LANES
    for k in range(0, channels, LANES):
        some = pointer(maps, k)
        for j in range(4):
            a = _read(some, places[j + 7], channels, zero)
            b = _read(some, places[j + 13], channels, zero)
            c = _read(some, places[j + 19], channels, zero)
            d = _read(some, places[j + 25], channels, zero)
            _a(a, b, c, d, work, j * LANES, row)
        for i in range(6):
            a, b = load(work, i * row), load(work, i * row + LANES)
            c = load(work, i * row + 2 * LANES)
            d = load(work, i * row + 3 * LANES)
            _a(a, b, c, d, out, 6 * i * channels + k, channels)


def _scratch(maps: Array, out: Array) -> tuple[Array, ...]:
    return _room(threading.get_ident(), maps.shape[3], out.shape[3], maps.dtype)


@lru_cache(16)
def _room(thread: int, depth: int, width: int, dtype: DTypeLike) -> tuple[Array, ...]:
    """Return a thread's room: for a chunk's transforms, for one tile's and a zero, for places.

    The pitch of the first two spreads the tiles over the cache's sets.
    """
    shapes = [(_CHUNK, 36 * count + LANES) for count in (depth, width)] + [(37, LANES)]
    return *(aligned_zeros(s, dtype) for s in shapes), np.empty((_CHUNK, 36), np.intp)


@kernel
def _convolve(
    maps: Array,
    panels: Array,
    ending: int,
    other: Array,
    thresholds: Array,
    out: Array,
    inputs: Array,
    products: Array,
    spare: Array,
    places: Array,
    start: int,
    stop: int,
) -> None:
    """Fill the tiles from ``start`` to ``stop``."""
    _, h, w, depth = maps.shape
    width = out.shape[3]
    pitch = inputs.shape[1]
    out_pitch = products.shape[1]
    work = pointer(spare, 0)
    for first in range(start, stop, _CHUNK):
        count = stop - first if stop - first < _CHUNK else _CHUNK
        for t in range(count):
            read = pointer(places, 36 * t)
            _locate(first + t, h, w, read)
            _transform_inputs(pointer(maps, 0), depth, read, work, pointer(inputs, t * pitch))
        for entry in range(36):
            for k in range(0, width, LANES):
                panel = ((entry * width + k) * depth, LANES)
                for t in range(0, count, TILE):
                    target = (t * out_pitch + entry * width + k, out_pitch)
                    source = (t * pitch + entry * depth, pitch, 1)
                    set_product(products, target, inputs, source, panels, panel, depth)
        for t in range(count):
            tile = pointer(products, t * out_pitch)
            read = pointer(places, 36 * t)
            for k in range(0, width, LANES):
                for j in range(6):
                    column = _a_t(tile, j * width + k, 6 * width)
                    for i in range(4):
                        store(work, (6 * i + j) * LANES, column[i])
                for i in range(4):
                    row = _a_t(work, 6 * i * LANES, np.intp(LANES))
                    for j in range(4):
                        place = read[6 * i + j + 7]
                        if place < 0:
                            continue
                        at = place * width + k
                        if ending == _THRESHOLD:
                            limit = load(thresholds, k) * pointer(other, 0)[place]
                            store(out, at, maximum(row[j] - limit, 0))
                        elif ending == _ADD:
                            store(out, at, row[j] + load(other, at))
                        else:
                            store(out, at, where_positive(row[j], load(other, at)))


@kernel
def _correlate(
    maps: Array,
    gradients: Array,
    out: Array,
    inputs: Array,
    outputs: Array,
    spare: Array,
    places: Array,
) -> None:
    n, h, w, depth = maps.shape
    width = gradients.shape[3]
    pitch = inputs.shape[1]
    out_pitch = outputs.shape[1]
    work = pointer(spare, 0)
    tiles = n * ((h + 3) // 4) * ((w + 3) // 4)
    read = pointer(places, 0)
    for first in range(0, tiles, _CHUNK):
        count = tiles - first if tiles - first < _CHUNK else _CHUNK
        for t in range(count):
            _locate(first + t, h, w, read)
            _transform_inputs(pointer(maps, 0), depth, read, work, pointer(inputs, t * pitch))
            tile = pointer(outputs, t * out_pitch)
            _transform_gradients(pointer(gradients, 0), width, read, work, tile)
        for entry in range(36):
            for c in range(0, depth, TILE):  # The last rows may be past ``depth``, and are dropped.
                for k in range(0, width, LANES):
                    target = ((entry * out.shape[1] + c) * width + k, width)
                    source = (entry * depth + c, 1, pitch)
                    other = (entry * width + k, out_pitch)
                    add_product(out, target, inputs, source, outputs, other, count)


class MapConvolution:
    """``out[i, j] = Σ maps[i + a - 1, j + b - 1] @ filters[a, b]``, fused with what follows it."""

    def __init__(self, filters: Array) -> None:
        _, _, depth, self._width = filters.shape
        taps = filters.reshape(9, depth, -1, LANES).swapaxes(1, 2).reshape(9, -1)
        self._panels = aligned_zeros((36, taps.shape[1]), filters.dtype, clear=False)
        np.matmul(_G2[filters.dtype], taps, out=self._panels)

    def _run(
        self, maps: Array, ending: int, other: Array, thresholds: Array, out: Array | None = None
    ) -> Array:
        dtype = self._panels.dtype
        if out is None:
            out = aligned_zeros((*maps.shape[:3], self._width), dtype, clear=False)
        maps = plain(maps, dtype)
        other = plain(other, dtype)
        thresholds = plain(thresholds, dtype)
        tiles = len(maps) * -(-maps.shape[1] // 4) * -(-maps.shape[2] // 4)

        def fill(start: int, stop: int) -> None:
            arguments = maps, self._panels, ending, other, thresholds, out, *_scratch(maps, out)
            _convolve(*arguments, start * TILE, min(stop * TILE, tiles))

        share(fill, -(-tiles // TILE))
        return out

    def thresholded(
        self, maps: Array, thresholds: Array, levels: Array, out: Array | None = None
    ) -> Array:
        """Return ``max(convolution - thresholds · levels, 0)``; ``levels`` is ``(n, h, w, 1)``."""
        return self._run(maps, _THRESHOLD, levels, thresholds, out)

    def added(self, maps: Array, base: Array, out: Array | None = None) -> Array:
        """Return ``base`` plus the convolution. ``out`` may be ``base``."""
        return self._run(maps, _ADD, base, np.empty(0), out)

    def masked(self, maps: Array, codes: Array) -> Array:
        """Return the convolution where ``codes`` are positive, and zero elsewhere."""
        return self._run(maps, _MASK, codes, np.empty(0))


def filter_gradient(maps: Array, by_output: Array) -> Array:
    """Return the gradient of ``⟨by_output, out⟩`` in the filters."""
    depth = maps.shape[3]
    width = by_output.shape[3]
    dtype = maps.dtype
    spectra = aligned_zeros((36, -(-depth // TILE) * TILE, width), dtype)
    maps = plain(maps, dtype)
    by_output = plain(by_output, dtype)
    _correlate(maps, by_output, spectra, *_scratch(maps, by_output))
    gradient: Array = _G2[dtype].T @ spectra.reshape(36, -1)
    return gradient.reshape(3, 3, -1, width)[:, :, :depth]
