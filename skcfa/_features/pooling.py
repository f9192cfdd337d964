"""Averaging maps over Gaussian windows, a tile at a time.

Maps are ``(n, frames, h, w, channels)``. A grid gives the number of windows along each side.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import TypeAlias

import numpy as np

from skcfa._kernels.patches import Sides
from skcfa._runtime.types import Array

#: A range of positions along each side.
Tile: TypeAlias = tuple[slice, ...]

_WIDTH = 0.55  # A window's standard deviation, as a share of the distance between windows.
_REACH = 3  # A window is cut off at this many of those distances.
_TILE_VALUES = 2**20
_LEAST = 1e-4  # Keeps the root's slope finite.


def root(means: Array) -> Array:
    """Return the square root, which evens out the columns' spread."""
    return np.asarray(np.sqrt(means + _LEAST))


def tiles(sides: Sides, values: int, longest: float = np.inf) -> Iterator[Tile]:
    """Cut a grid into tiles of a bounded memory, and with no side above ``longest``.

    Each position of the grid takes ``values`` values.
    """
    size = list(sides)
    while max(size) > longest or (math.prod(size) * values > _TILE_VALUES and max(size) > 1):
        size[size.index(max(size))] = -(-max(size) // 2)
    for starts in product(*(range(0, side, step) for side, step in zip(sides, size, strict=True))):
        yield tuple(
            slice(a, min(a + n, side)) for a, n, side in zip(starts, size, sides, strict=True)
        )


def _bells(windows: Array, positions: Array, spacing: float) -> Array:
    distances = (positions + 0.5) / spacing - windows[:, None] - 0.5
    return np.asarray(np.exp(-0.5 * (distances / _WIDTH) ** 2) * (np.abs(distances) < _REACH))


@lru_cache(64)
def _totals(count: int, length: int) -> Array:
    """Return the sum of each window's weights along a whole side."""
    spacing = length / count
    windows = np.arange(count)
    totals = np.zeros(count)
    starts = np.maximum((windows - _REACH) * spacing, 0).astype(int)
    for (run,) in tiles((min(math.ceil((2 * _REACH + 1) * spacing) + 1, length),), 16 * count):
        positions = starts[:, None] + np.arange(run.start, run.stop)
        totals += np.sum(_bells(windows, positions, spacing), axis=1, where=positions < length)
    return totals


@lru_cache(128)
def _weights(count: int, length: int, start: int, stop: int) -> tuple[slice, Array]:
    """Return the windows that see the positions from ``start`` to ``stop``, and their weights.

    The side has ``count`` windows and ``length`` positions.
    """
    if count == 1:
        return slice(1), np.full((1, stop - start), 1 / length, np.float32)
    spacing = length / count
    seen = slice(
        max(int(start / spacing) - _REACH, 0), min(int(stop / spacing) + _REACH + 1, count)
    )
    bells = _bells(np.arange(seen.start, seen.stop), np.arange(start, stop), spacing)
    return seen, (bells / _totals(count, length)[seen, None]).astype(np.float32)


def _resample(maps: Array, matrices: Sequence[Array]) -> Array:
    """Apply a matrix along each side."""
    for axis, matrix in enumerate(matrices, 1):
        if matrix.size > 1 or matrix.item() != 1:
            lines = maps.reshape(*maps.shape[: axis + 1], -1)
            maps = (matrix @ lines).reshape(*maps.shape[:axis], -1, *maps.shape[axis + 1 :])
    return maps


class Pool:
    """Accumulates the means over a ``grid`` of windows, of n maps with the given ``sides``."""

    def __init__(self, n: int, grid: Sides, sides: Sides, channels: int, dtype: np.dtype) -> None:
        self._axes = list(zip(grid, sides, strict=True))
        #: ``(n, *grid, channels)``, once every tile has been added.
        self.means = np.zeros((n, *grid, channels), dtype)

    def _windows(self, tile: Tile) -> tuple[Tile, list[Array]]:
        pairs = [
            _weights(count, length, part.start, part.stop)
            for (count, length), part in zip(self._axes, tile, strict=True)
        ]
        return (slice(None), *(seen for seen, _ in pairs)), [weights for _, weights in pairs]

    def add(self, maps: Array, tile: Tile) -> None:
        """Add the maps of one tile to the means."""
        seen, matrices = self._windows(tile)
        self.means[seen] += _resample(maps, matrices)

    def spread(self, by_means: Array, tile: Tile) -> Array:
        """The adjoint of ``add``."""
        seen, matrices = self._windows(tile)
        return _resample(by_means[seen], [matrix.T for matrix in matrices])


def count_windows(grid: Sides) -> int:
    """Return the number of a grid's windows, or 0 if its only window is the whole image."""
    count = math.prod(grid)
    return count if count > 1 else 0


def window_names(grid: Sides, letters: str = "frc") -> list[str]:
    """Name a grid's windows by their frame, row and column, with a letter for each axis."""
    return [
        "_".join(f"{c}{i}" for c, i, count in zip(letters, place, grid, strict=True) if count > 1)
        for place in np.ndindex(grid)
    ][: count_windows(grid)]
