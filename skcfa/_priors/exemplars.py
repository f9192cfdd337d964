"""Correcting a linear estimate, place by place, from the training images that resemble it there."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array

_BANK_VALUES = 2**24
_MOST_CELLS = 16  # The most cells along a side.
_WINDOW = 0.7  # The standard deviation, in cells, of the window in which images are compared.
_TEMPERATURE = 0.3  # The width of the regression's kernel, as a share of the least distance.


def _shifted_copies(images: Array, count: int) -> Array:
    """Return ``count`` copies of planar images, each with another shift of up to two pixels."""
    rows, columns = (np.arange(side) for side in images.shape[2:])
    reaches = (range(-2, 3) if side > 1 else [0] for side in images.shape[2:])
    offsets = sorted(product(*reaches), key=lambda offset: math.hypot(*offset))[: max(count, 1)]
    return np.concatenate(
        [
            images.take(rows + down, 2, mode="clip").take(columns + across, 3, mode="clip")
            for down, across in offsets
        ]
    )


def _window(count: int) -> Array:
    """Return the matrix that averages each of a row of cells with its neighbours."""
    weights = np.exp(-0.5 * ((np.arange(count)[:, None] - np.arange(count)) / _WINDOW) ** 2)
    weights[weights < 1e-3] = 0
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


class Exemplars:
    """A kernel regression of an estimator's error on its estimate, in each cell of a grid.

    ``estimator`` maps clean images to what it would make of their measurements.
    """

    def __init__(self, images: Array, estimator: Callable[[Array], Array]) -> None:
        self._shape = images.shape[1:]
        self._cell = [-(-side // _MOST_CELLS) for side in self._shape[1:]]
        self._grid = [-(-side // c) for side, c in zip(self._shape[1:], self._cell, strict=True)]
        self._windows = [_window(count) for count in self._grid]
        bank = _shifted_copies(images, _BANK_VALUES // images.size)
        estimates = estimator(bank)
        self._errors = self._to_cells(bank - estimates)
        self._keys = self._describe(estimates)
        self._norms = np.einsum("ijpn,ijpn->ijn", self._keys, self._keys)

    def _to_cells(self, images: Array) -> Array:
        """Return an array of shape ``(rows, columns, values in a cell, n)``."""
        channels, h, w = self._shape
        down, across = self._cell
        rows, columns = self._grid
        padded = np.pad(images, [(0, 0), (0, 0), (0, rows * down - h), (0, columns * across - w)])
        cells = padded.reshape(-1, channels, rows, down, columns, across)
        return cells.transpose(2, 4, 1, 3, 5, 0).reshape(rows, columns, -1, len(images)).copy()

    def _from_cells(self, cells: Array) -> Array:
        channels, h, w = self._shape
        image = cells.reshape(*self._grid, channels, *self._cell).transpose(2, 0, 3, 1, 4)
        return image.reshape(channels, self._grid[0] * self._cell[0], -1)[:, :h, :w]

    def _describe(self, estimates: Array) -> Array:
        """Keep mostly the detail, so that a change of lighting does not hide a likeness."""
        return self._to_cells(estimates - 0.8 * blur(estimates, max(self._cell)))

    def _average(self, values: Array) -> Array:
        down, across = self._windows
        return np.reshape(down @ (across @ values).reshape(len(down), -1), values.shape)

    def _error(self, key: Array) -> Array:
        distances = (-2 * key[:, :, None] @ self._keys)[:, :, 0]
        distances += self._norms
        distances += np.sum(key**2, axis=2, keepdims=True)
        weights = self._average(distances)
        least = weights.min(axis=2, keepdims=True)
        weights -= least
        weights /= -_TEMPERATURE * np.maximum(least, 1e-6)
        np.exp(np.maximum(weights, -30, out=weights), out=weights)
        weights /= weights.sum(axis=2, keepdims=True)
        return self._from_cells(self._errors @ self._average(weights)[..., None])

    def __call__(self, estimates: Array) -> Array:
        """Return the error to expect of each estimate."""
        return np.array([self._error(key) for key in np.moveaxis(self._describe(estimates), 3, 0)])
