"""Products of many positions' channels with a small matrix.

BLAS rounds a row differently as the rows around it change, and at these shapes it is slower.
"""

import numpy as np

from skcfa._kernels.simd import LANES, TILE, aligned_zeros, kernel, plain, set_product
from skcfa._runtime.types import Array
from skcfa._runtime.workers import share

_PIECE = 20 * TILE  # Positions that stay in the cache, and that one core takes at a time.


@kernel
def _multiply(
    out: Array, left: Array, strides: tuple[int, int], right: Array, start: int, stop: int
) -> None:
    """Fill some rows of ``out``, at least a tile of them. The last tile overlaps the one before."""
    depth, width = right.shape
    row, column = strides
    for first in range(start, stop, TILE):
        i = min(first, stop - TILE)
        for j in range(0, width, LANES):
            block = i * row, row, column
            set_product(out, (i * width + j, width), left, block, right, (j, width), depth)


def _fill_up(matrix: Array, rows: int, columns: int) -> Array:
    margins = max(rows - len(matrix), 0), max(columns - matrix.shape[1], 0)
    return np.pad(matrix, [(0, margin) for margin in margins]) if any(margins) else matrix


def mix(maps: Array, matrix: Array) -> Array:
    """Return ``maps @ matrix``. No position's result depends on the others."""
    depth, width = matrix.shape
    count = maps.size // len(matrix)
    left = plain(_fill_up(maps.reshape(count, depth), TILE, 0), matrix.dtype)
    right = plain(_fill_up(matrix, 0, width + -width % LANES), matrix.dtype)
    out = aligned_zeros((len(left), right.shape[1]), matrix.dtype, clear=False)
    pieces = max(len(left) // _PIECE, 1)

    def fill(start: int, stop: int) -> None:
        _multiply(
            out,
            left,
            (depth, 1),
            right,
            start * _PIECE,
            stop * _PIECE if stop < pieces else len(left),
        )

    share(fill, pieces)
    return np.ascontiguousarray(out[:count, :width]).reshape(*maps.shape[:-1], width)


def outer(left: Array, right: Array) -> Array:
    """Return the sum, over all positions, of the outer products of the last axes."""
    height = left.shape[-1]
    width = right.shape[-1]
    dtype = right.dtype
    left = plain(_fill_up(left.reshape(-1, height), 0, TILE), dtype)
    right = plain(_fill_up(right.reshape(-1, width), 0, width + -width % LANES), dtype)
    out = aligned_zeros((left.shape[1], right.shape[1]), dtype, clear=False)
    _multiply(out, left, (1, len(out)), right, 0, len(out))
    return out[:height, :width]
