"""Slow changes along a whitened image: the level of its background, and that of its noise.

Each is a median, over about a dozen filter lengths, of means over small cells. So neither events
nor wild values move them, and they follow a step.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from skcfa._runtime.types import Array

_CELL = 16  # The positions in a cell.
_REGION = 128  # The fewest positions in a region. An estimate spans three regions along each axis.
_LENGTHS = 4  # The length of a region of a signal, in filter lengths.
_CHANCE = 0.15  # A local noise level within this share of the background's is put down to chance.
_SHIFT = 0.5  # The least local level that is subtracted, in standard deviations.
FAINTEST = 1e-3  # The least local noise level, as a share of the background's.


def local_sum(values: Array, size: tuple[int, ...]) -> Array:
    """Return the sum of a map over a box around each position."""
    sums = ndimage.uniform_filter(values, size, np.float32, "constant")
    sums *= math.prod(size)
    return np.asarray(np.maximum(sums, 0, out=sums))


def _cut(values: Array, size: tuple[int, ...], fill: float) -> Array:
    """Turn the last two axes into blocks of a size, with each block's values on a new last axis."""
    *lead, h, w = values.shape
    down, across = -(-h // size[0]), -(-w // size[1])
    whole = np.full((*lead, down * size[0], across * size[1]), fill, values.dtype)
    whole[..., :h, :w] = values
    blocks = whole.reshape(*lead, down, size[0], across, size[1]).swapaxes(-3, -2)
    return blocks.reshape(*lead, down, across, -1)


def _median(values: Array) -> Array:
    """Return the lower median along the last axis, without NaN."""
    middle = (np.sum(~np.isnan(values), axis=-1, keepdims=True) - 1) // 2
    return np.asarray(np.take_along_axis(np.sort(values), middle, -1)[..., 0])


class Whitened(NamedTuple):
    """A whitened image, with a map of where it has data."""

    values: Array  # (channels, h, w)
    seen: Array  # (h, w): the share of each position's channels that are not missing.

    def minus(self, part: Array | float) -> "Whitened":
        """Return the image after subtracting ``part`` from its values."""
        return self._replace(values=self.values - part)

    def _squares(self) -> Array:
        return np.asarray(np.einsum("cij,cij->ij", self.values, self.values) / len(self.values))

    def power(self, size: tuple[int, ...], seen: Array | None = None) -> Array:
        """Return the mean square in a box of ``size`` around each position.

        ``seen`` is ``local_sum(self.seen, size)``, if the caller has it already.
        """
        seen = local_sum(self.seen, size) if seen is None else seen
        return np.asarray(local_sum(self._squares(), size) / np.maximum(seen, 1))

    def _regional_medians(self, maps: Array, size: tuple[int, ...]) -> tuple[Array, Array]:
        """Return a robust mean of some maps in each region, and the sides of a region."""
        axes = 1 + (len(self.seen) > 1)
        cell = (1, _CELL) if axes == 1 else (math.isqrt(_CELL),) * 2
        sides = np.maximum(np.multiply(size, _LENGTHS / axes), _REGION ** (1 / axes))
        region = np.ceil(np.minimum(sides, self.seen.shape) / cell).astype(int)
        ones = np.ones(_CELL, np.float32)
        sums, counts = (_cut(part, cell, 0) @ ones for part in (maps, self.seen))
        cells = _cut(sums / np.where(counts > _CELL / 4, counts, np.nan), region, np.nan)
        # A region that an end or a gap has cut short may be filled by one event, so it is left out.
        known = np.sum(~np.isnan(cells), axis=-1)
        means = np.where(2 * known >= known.max(), _median(cells), np.nan)
        reach = [(0, 0), (axes - 1,) * 2, (1, 1)]
        padded = np.pad(means, reach, "edge")
        near = np.lib.stride_tricks.sliding_window_view(padded, (1, 2 * axes - 1, 3))
        return _median(near.reshape(*means.shape, -1)), region * cell

    def _spread(self, values: Array, sides: Array) -> Array:
        """Give each position the values of its region."""
        h, w = self.seen.shape
        return values.repeat(sides[0], 1)[:, :h].repeat(sides[1], 2)[..., :w]

    def _noises(self, size: tuple[int, ...]) -> tuple[Array, Array]:
        usual, sides = self._regional_medians(self._squares()[None], size)
        median = 1 - 2 / (3 * _CELL * len(self.values))  # For a cell of standard normal values.
        found = np.sqrt(usual / np.float32(median))
        found = np.where(np.isnan(found), 1, np.maximum(found, FAINTEST))
        return np.clip(1, found * (1 - _CHANCE), found * (1 + _CHANCE)).astype(np.float32), sides

    def noise(self, size: tuple[int, ...]) -> Array:
        """Return the noise's standard deviation at each position, for filters of a size.

        It is exactly 1 wherever the data do not clearly say otherwise.
        """
        return np.asarray(self._spread(*self._noises(size))[0])

    def without_level(self, size: tuple[int, ...]) -> "Whitened":
        """Subtract the local mean level, wherever it clearly differs from zero."""
        levels, sides = self._regional_medians(self.values, size)
        seen = self.seen > 0
        levels = np.nan_to_num(levels)
        noises, _ = self.minus(self._spread(levels, sides) * seen)._noises(size)
        levels *= np.abs(levels) > _SHIFT * noises
        return self.minus(self._spread(levels, sides) * seen) if levels.any() else self
