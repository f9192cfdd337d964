"""Slight random distortions, which make more images of a kind out of a few."""

import numpy as np
from numpy.random import RandomState
from scipy import sparse

from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array, Shape

_COUNT = 400
_REACH = 0.035  # The typical displacement, as a share of the side.
_SMOOTHNESS = 0.2  # The distance over which the displacement changes, as a share of the side.
_IMAGES_PER_WARP = 16


def _cubic(places: Array, length: int) -> tuple[Array, Array]:
    """Return the four neighbours of each place along an axis, and Keys's weights for them."""
    neighbours = np.floor(places)[:, None] + np.arange(-1, 3)
    d = np.abs(neighbours - places[:, None])
    weights = np.where(d < 1, (1.25 * d - 2.25) * d**2 + 1, -0.75 * (d - 1) * (d - 2) ** 2)
    return np.clip(neighbours, 0, length - 1).astype(int), weights


def _warp(shape: Shape, rng: RandomState) -> sparse.csr_matrix:
    channels, h, w = shape
    flow = blur(rng.standard_normal((2, h, w)), _SMOOTHNESS * max(h, w))
    flow *= _REACH * np.reshape([h - 1, w - 1], (2, 1, 1)) / np.sqrt(np.mean(flow**2))
    places = (np.indices((h, w)) + flow).reshape(2, -1)
    rows, down = _cubic(places[0], h)
    columns, across = _cubic(places[1], w)
    sources = rows[:, :, None] * w + columns[:, None]
    weights = down[:, :, None] * across[:, None]
    plane = sparse.csr_matrix(
        (weights.ravel(), sources.ravel(), 16 * np.arange(h * w + 1)), (h * w, h * w), np.float32
    )
    return sparse.block_diag([plane] * channels, "csr") if channels > 1 else plane


class Warps:
    """A bank of smooth deformations, each a sparse matrix."""

    def __init__(self, shape: Shape, rng: RandomState) -> None:
        self._shape = shape
        self._rng = rng
        self._bank: dict[int, sparse.csr_matrix] = {}

    def __call__(self, rows: Array, share: float) -> Array:
        """Deform the first ``share`` of some flat images, in place, within their own range."""
        low, high = rows.min(), rows.max()
        for start in range(0, int(share * len(rows)), _IMAGES_PER_WARP):
            number = self._rng.randint(_COUNT)
            part = rows[start : start + _IMAGES_PER_WARP]
            if number not in self._bank:
                self._bank[number] = _warp(self._shape, self._rng)
            part[:] = (self._bank[number] @ part.T).T
        return np.asarray(np.clip(rows, low, high, out=rows))
