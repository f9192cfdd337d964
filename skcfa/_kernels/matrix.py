"""A fixed matrix applied to many rows, by the tile that analysis uses.

BLAS rounds a row differently as the rows around it change, and the solvers' thresholds would
amplify that. This product gives each image the same bits in any batch, and starts no threads.
"""

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg

from skcfa._kernels.simd import (
    LANES,
    TILE,
    aligned_zeros,
    kernel,
    load,
    plain,
    pointer,
    store,
    tile_product,
)
from skcfa._runtime.types import Array

#: The most values that an image may have for N-by-N matrices to be used.
DENSE_LIMIT = 4096
_TILES = 8  # A panel is fetched once for this many tiles of rows.


@kernel
def _multiply(
    rows: Array, panels: Array, bands: Array, taps: Array, scratch: Array, out: Array
) -> None:
    (n, width), pitch = rows.shape, out.shape[1]
    tile, packed = pointer(scratch, 0), pointer(scratch, TILE * LANES)
    for first in range(0, n, _TILES * TILE):
        count = n - first if n - first < _TILES * TILE else _TILES * TILE
        for r in range(count):
            source = pointer(rows, (first + r) * width)
            target = pointer(packed, r // TILE * TILE * width + r % TILE)
            for i in range(width):
                target[i * TILE] = source[i]
        for p in range(len(panels)):
            panel, band = pointer(panels, p * width * LANES), pointer(bands, 2 * p)
            for r in range(count):
                if r % TILE == 0:
                    tile_product(tile, packed, r * width, taps, panel, band[0], band[1])
                store(out, (first + r) * pitch + p * LANES, load(tile, r % TILE * LANES))


class Matrix:
    """The map ``rows ↦ rows @ matrix``, with ``matrix`` cut into panels of ``LANES`` columns."""

    def __init__(self, matrix: Array, dtype: DTypeLike = np.float32) -> None:
        self._height, self._width = matrix.shape
        self._panels = aligned_zeros((-(-self._width // LANES), self._height, LANES), dtype)
        for p, panel in enumerate(self._panels):
            columns = matrix[:, p * LANES : (p + 1) * LANES]
            panel[:, : columns.shape[1]] = columns
        # Denormal entries carry nothing and slow some processors a hundredfold.
        self._panels[np.abs(self._panels) < 1e-25] = 0
        # The zeros above and below a panel's band are skipped.
        used = np.asarray(self._panels.any(axis=2))
        self._bands = np.stack([used.argmax(1), self._height - used[:, ::-1].argmax(1)], axis=1)

    def __call__(self, rows: Array) -> Array:
        """Return ``(n, columns)`` for ``n`` rows of any shape."""
        rows = plain(rows, self._panels.dtype).reshape(len(rows), self._height)
        out = np.empty((len(rows), len(self._panels) * LANES), rows.dtype)
        tiles = min(-(-len(rows) // TILE), _TILES)
        scratch = np.zeros(TILE * (LANES + tiles * self._height), rows.dtype)
        taps = np.arange(self._height, dtype=np.intp) * TILE  # Another process has its own TILE.
        _multiply(rows, self._panels, self._bands, taps, scratch, out)
        return out[:, : self._width]


def invert(matrix: Array) -> Array:
    """Invert a positive definite matrix."""
    factor, _ = linalg.cho_factor(matrix.T, lower=True, check_finite=False)
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return np.asarray(np.where(np.tri(len(lower), dtype=bool), lower, lower.T))
