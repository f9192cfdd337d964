"""One bank of the features' filters, at one scale, and what it finds in some images.

Each patch is taken over its deviation plus a floor. The filters respond to it and compete, which
is as selective as sparse codes are, and far steadier under small errors. What is left is split by
sign, pooled over windows and over the whole, and square-rooted.

Inputs are ``(n, frames, h, w, channels)``.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, TypeAlias

import numpy as np

from skcfa._kernels.competition import compete
from skcfa._kernels.patches import Sides, patches_of
from skcfa._kernels.simd import LANES, aligned_zeros
from skcfa._priors.steps import outer
from skcfa._runtime.types import Array

#: A patch less its mean, the same of a signal's differences, or a patch with its level.
Source: TypeAlias = Literal["shape", "slope", "level"]
#: What is pooled over the whole, in the order of ``compete``.
WHOLE = ("mean", "peak", "weighted_mean", "weighted_peak", "raw_peak")

_WIDTH = 0.55  # Of the Gaussian windows, in their spacings.
_LEAST = 1e-4  # Keeps the root's slope finite.
_COMPETITION, _UPPER_COMPETITION = 1.45, 0.7  # Over the root mean square of the responses.
_LEVEL = 0.5  # A constant beside each patch, against which its level and size can be told.
_MOST_POSITIONS = 256  # That a dilated bank needs along a signal.


@lru_cache(256)
def _windows(count: int, length: int) -> Array:
    """Return ``(count, length)`` averaging weights, spread evenly."""
    distances = (np.arange(length) + 0.5) * count / length - np.arange(count)[:, None] - 0.5
    weights = (
        np.exp(-0.5 * np.minimum((distances / _WIDTH) ** 2, 40)) if count > 1 else 1 + 0 * distances
    )
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


def _resample(maps: Array, matrices: list[Array]) -> Array:
    """Apply a matrix along each side."""
    for axis, matrix in enumerate(matrices, 1):
        if matrix.size > 1:
            lines = maps.reshape(*maps.shape[: axis + 1], -1)
            maps = (matrix @ lines).reshape(*maps.shape[:axis], -1, *maps.shape[axis + 1 :])
    return maps


@dataclass(frozen=True, eq=False)
class Bank:
    """``filters`` is ``(values of a patch, n_filters)``, with any whitening folded in."""

    layer: int
    scale: int  # Signals are read at this dilation, and pictures are shrunk by it.
    source: Source
    size: Sides
    grid: Sides  # The windows along each side; none if it is all ones.
    filters: Array
    floor: float = 1.0
    dilated: bool = False

    @property
    def windows(self) -> int:
        """The number of windows beside the whole."""
        return count if (count := math.prod(self.grid)) > 1 else 0

    @cached_property
    def padded(self) -> Array:
        """The filters, and zeros to fill the kernels' lanes."""
        return np.pad(self.filters, [(0, 0), (0, -self.filters.shape[1] % LANES)])

    def patches(self, inputs: Array) -> tuple[Array, Array, Sides]:
        """Return ``(n, positions, values)``, each one's deviation, and the positions' grid."""
        if self.source == "slope":
            inputs = np.diff(inputs, axis=3, prepend=inputs[:, :, :, :1])
        dilation = self.scale if self.dilated else 1
        stride = max(min(dilation // 2, inputs.shape[3] // _MOST_POSITIONS), 1)
        layout = patches_of(inputs.shape[1:], self.size, (1, 1, stride), dilation)
        patches = layout.gather(inputs, extend=True)
        count = patches.shape[2]
        if self.source == "level":
            patches = np.dstack([patches, np.full_like(patches[..., 0], _LEVEL * count**0.5)])
        else:
            patches -= patches @ np.full((count, 1), 1 / count, patches.dtype)
        return patches, np.sqrt(np.einsum("npv,npv->np", patches, patches) / count), layout.grid

    def names(self) -> list[str]:
        """Name the columns of ``Response``."""
        axes = [(letter, i) for i, letter in enumerate("frt" if self.dilated else "frc")]
        places = [
            "_".join(f"{letter}{place[i]}" for letter, i in axes if self.grid[i] > 1)
            for place in np.ndindex(self.grid)
        ]
        stem = f"layer{self.layer + 1}_" * (self.layer > 0) + f"scale{self.scale}_"
        stem += f"{self.source}_" * self.dilated
        return [
            f"{stem}filter{k}_{sign}_{window}"
            for window in (*places[: self.windows], *WHOLE)
            for sign in ("pos", "neg")
            for k in range(self.filters.shape[1])
        ]


class Response:
    """What a bank finds in some inputs."""

    def __init__(self, bank: Bank, inputs: Array) -> None:
        self._bank, self._count = bank, bank.filters.shape[1]
        self._patches, deviations, self._sides = bank.patches(inputs)
        # BLAS gets an image at a time, so batches cannot matter.
        self._responses = self._patches @ bank.padded
        n, positions, width = self._responses.shape
        # The 4 keeps a filter that has few competitors from silencing itself.
        self._share = (_UPPER_COMPETITION if bank.layer else _COMPETITION) ** 2 / (self._count + 4)
        self._scales = 1 / (deviations + bank.floor)
        self._maps = aligned_zeros((n, *self._sides, 2 * width), inputs.dtype, clear=False)
        whole = np.zeros((n, len(WHOLE), 2 * width), inputs.dtype)
        compete(self._responses, self._scales, deviations, self._share, self._maps, whole)
        whole[:, [0, 2]] /= positions
        pooled = [self._pool(bank.grid).reshape(n, -1, 2 * width)] if bank.windows else []
        means = np.concatenate([*pooled, whole], axis=1).reshape(n, -1, 2, width)
        #: ``(n, windows and then WHOLE, sign, filter)``.
        self.columns = np.sqrt(means[..., : self._count] + _LEAST)

    def _pool(self, grid: Sides) -> Array:
        return _resample(self._maps, list(map(_windows, grid, self._sides)))

    def pooled_maps(self, block: Sides) -> Array:
        """Return what the next layer sees: each filter's magnitude, pooled over blocks."""
        maps = self._pool(tuple(-(-side // b) for side, b in zip(self._sides, block, strict=True)))
        signs = maps.reshape(*maps.shape[:4], 2, -1)[..., : self._count]
        return np.asarray(np.sqrt(signs.sum(axis=4) + _LEAST))

    @property
    def means(self) -> Array:
        """The columns that are plain means, over the windows and over the whole."""
        return np.asarray(self.columns[:, : self._bank.windows + 1])

    def filter_gradient(self, by_means: Array) -> Array:
        """Carry a loss's gradient in ``means`` back to the filters, the inputs being fixed."""
        (n, positions, width), grid = self._responses.shape, self._bank.grid
        by_pooled = np.zeros((*by_means.shape[:3], width), by_means.dtype)
        by_pooled[..., : self._count] = by_means / (2 * self.means)
        by_maps = by_pooled[:, -1].reshape(n, 1, 1, 1, -1) / positions
        if self._bank.windows:
            spreads = [windows.T for windows in map(_windows, grid, self._sides)]
            by_maps = by_maps + _resample(by_pooled[:, :-1].reshape(n, *grid, -1), spreads)
        by_signed = (by_maps * (self._maps > 0)).reshape(n, positions, 2, width)
        power = np.einsum("npk,npk->np", self._responses, self._responses)
        by_power = by_signed.sum(axis=(2, 3)) * np.sqrt(self._share / (power + 1e-20))
        by_responses = (
            by_signed[:, :, 0] - by_signed[:, :, 1] - by_power[..., None] * self._responses
        )
        return outer(self._patches, by_responses * self._scales[..., None])[:, : self._count]
