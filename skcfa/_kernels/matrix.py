"""A fixed matrix applied to many rows, a tile at a time.

BLAS rounds a row differently as the rows around it change, and the solvers' thresholds would
amplify that. This product gives each image the same bits in any batch, and starts no threads.
"""

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg

from skcfa._kernels.simd import LANES, TILE, aligned_zeros, kernel, plain, set_product
from skcfa._runtime.types import Array

#: The most values that an image may have for N-by-N matrices to be used.
DENSE_LIMIT = 4096
_ROWS = 8 * TILE  # A panel is fetched once for this many.


@kernel
def _multiply(rows: Array, panels: Array, bands: Array, out: Array) -> None:
    """Fill at least a tile of rows. The last tile overlaps the one before."""
    n, depth = rows.shape
    width = out.shape[1]
    for block in range(0, n, _ROWS):
        for p in range(len(panels)):
            top = bands[p, 0]
            count = bands[p, 1] - bands[p, 0]
            for first in range(block, min(block + _ROWS, n), TILE):
                i = min(first, n - TILE)
                panel = ((p * depth + top) * LANES, LANES)
                target = (i * width + p * LANES, width)
                source = (i * depth + top, depth, 1)
                set_product(out, target, rows, source, panels, panel, count)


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
        n = len(rows)
        rows = plain(rows, self._panels.dtype).reshape(len(rows), self._height)
        rows = np.resize(rows, (TILE, self._height)) if n < TILE else rows
        out = np.empty((len(rows), len(self._panels) * LANES), rows.dtype)
        _multiply(rows, self._panels, self._bands, out)
        return out[:n, : self._width]


def invert(matrix: Array) -> Array:
    """Invert a positive definite matrix."""
    factor, _ = linalg.cho_factor(matrix.T, lower=True, check_finite=False)
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return np.asarray(np.where(np.tri(len(lower), dtype=bool), lower, lower.T))
