"""The dictionary's filters at one scale, and their pooled responses to some images.

Each patch is divided by its standard deviation plus a floor, and whitened. The filters' responses
to it then compete: each is shrunk by about their root mean square. That is as selective as sparse
coding, and far steadier under small errors. What remains is split by sign, pooled over windows and
over the whole image, and square-rooted.

Inputs are ``(n, frames, h, w, channels)``.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from skcfa._features.pooling import Pool, Tile, count_windows, root, tiles, window_names
from skcfa._features.whitening import Whitening
from skcfa._kernels.competition import compete
from skcfa._kernels.patches import Patches, Sides, patches_of
from skcfa._kernels.products import mix, outer
from skcfa._kernels.simd import LANES, aligned_zeros
from skcfa._runtime.types import Array

#: What the filters see: a patch minus its mean ("shape"), the same of a signal's differences
#: ("slope"), or a patch that keeps its mean ("level").
Source: TypeAlias = Literal["shape", "slope", "level"]
#: The statistics that are pooled over the whole image, in the order of ``compete``.
WHOLE = ("mean", "peak", "weighted_mean", "weighted_peak", "raw_peak")
_PEAKS = np.array([[name.endswith("peak")] for name in WHOLE])

# Responses shrink by these multiples of their root mean square, in the first and in upper layers.
_COMPETITION = 1.45
_UPPER_COMPETITION = 0.7
_LEVEL = 0.5  # This constant is appended to a "level" patch, so that normalising it keeps its size.
_MOST_POSITIONS = 256  # A dilated bank skips positions of a signal, but keeps at least this many.
_LONGEST_TILE = 512  # The longest tile of a bank that feeds a layer, whose windows are many.


def as_columns(filters: Array) -> Array:
    """Turn one layer of a ``Dictionary`` into ``(values of a patch, n_filters)``."""
    return np.moveaxis(filters, (0, 2), (-2, -1)).reshape(filters.shape[1], -1).T


def unit_columns(columns: Array, centre: bool) -> Array:
    """Scale each column to norm 1, with ``centre`` after subtracting its mean."""
    columns = columns - centre * columns.mean(axis=0)
    return np.asarray(columns / (np.linalg.norm(columns, axis=0) + 1e-6))


def fill_lanes(columns: Array) -> Array:
    """Add columns of zeros, up to a multiple of the kernels' lanes."""
    missing = -columns.shape[1] % LANES
    return np.pad(columns, [(0, 0), (0, missing)]) if missing else columns


def lay_out(inputs: Array, source: Source, size: Sides, dilation: int) -> tuple[Patches, Array]:
    """Return a grid of patches, and the padded source to cut them from."""
    if source == "slope":
        inputs = np.diff(inputs, axis=3, prepend=inputs[:, :, :, :1])
    stride = max(min(dilation // 2, inputs.shape[3] // _MOST_POSITIONS), 1)
    layout = patches_of(inputs.shape[1:], size, (1, 1, stride), dilation)
    return layout, layout.pad(inputs, extend=True)


@dataclass(frozen=True, eq=False)
class Bank:
    """One layer's filters, as they are applied to one source at one scale."""

    layer: int
    scale: int  # Signals are read at this dilation, and pictures are shrunk by it.
    source: Source
    size: Sides
    #: The number of pooling windows along each side. If it is all ones, there are none.
    grid: Sides
    #: ``(values of a patch, n_filters)``, with the whitening folded in.
    filters: Array
    #: It is added to a patch's standard deviation, before the patch is divided by that.
    floor: float = 1.0
    dilated: bool = False
    whitening: Whitening | None = None  # Without it, the filters do not follow the dictionary.
    #: It is subtracted from every pooled value. A window that sees only the faint tail of a
    #: response then gives a constant column, which a scaler cannot magnify.
    dead_zone: float = 0.0

    @property
    def windows(self) -> int:
        """The number of pooling windows, not counting the whole image."""
        return count_windows(self.grid)

    @cached_property
    def padded(self) -> Array:
        """The filters, as the kernels take them."""
        return fill_lanes(self.filters)

    def with_filters(self, layers: list[Array]) -> "Bank":
        """Return the bank with its filters taken from the given layers of a ``Dictionary``."""
        if self.whitening is None:
            return self
        # The maps below an upper layer are those of all the channels together.
        filters = layers[self.layer].sum(axis=0, keepdims=True) if self.layer else layers[0]
        columns = unit_columns(as_columns(filters), self.source != "level")
        columns = np.pad(columns, [(0, int(self.source == "level")), (0, 0)])
        return replace(self, filters=self.whitening(columns))

    def lay_out(self, inputs: Array) -> tuple[Patches, Array]:
        """Return the grid of this bank's patches, and the padded inputs to cut them from."""
        return lay_out(inputs, self.source, self.size, self.scale if self.dilated else 1)

    def prepare(self, patches: Array) -> tuple[Array, Array]:
        """Centre ``(n, positions, values)`` patches. Also return their standard deviations."""
        count = patches.shape[2]
        if self.source == "level":
            patches = np.dstack([patches, np.full_like(patches[..., 0], _LEVEL * count**0.5)])
        else:
            patches -= patches @ np.full((count, 1), 1 / count, patches.dtype)
        return patches, np.sqrt(np.einsum("npv,npv->np", patches, patches) / count)

    def names(self) -> list[str]:
        """Name the columns of ``Response``."""
        stem = f"layer{self.layer + 1}_" * (self.layer > 0) + f"scale{self.scale}_"
        stem += f"{self.source}_" * self.dilated
        return [
            f"{stem}filter{k}_{sign}_{window}"
            for window in (*window_names(self.grid, "frt" if self.dilated else "frc"), *WHOLE)
            for sign in ("pos", "neg")
            for k in range(self.filters.shape[1])
        ]


def _cut(maps: Array, count: int) -> float:
    """Return the least threshold that at most ``count`` of some non-negative values exceed."""
    values = np.compress(maps.ravel() > 0, maps)  # Among many zeros, a partition is slow.
    return float(np.partition(values, -1 - count)[-1 - count]) if count < len(values) else 0.0


class _Found(NamedTuple):
    """What a bank finds in one tile."""

    tile: Tile
    patches: Array
    scales: Array
    responses: Array
    maps: Array
    whole: Array


class Response:
    """The pooled responses of a bank to some inputs.

    At most the share ``sparsity`` of the responses is pooled. If ``block`` is given, the responses
    are also pooled over blocks of that size, as ``upper_inputs``.
    """

    def __init__(
        self, bank: Bank, inputs: Array, sparsity: float = 1.0, block: Sides | None = None
    ) -> None:
        self._bank = bank
        self._count = bank.filters.shape[1]
        self._sparsity = sparsity
        self._layout, self._padded = bank.lay_out(inputs)
        n = len(inputs)
        sides = self._layout.grid
        width = 2 * bank.padded.shape[1]
        # The 4 keeps a filter that has few competitors from silencing itself.
        self._share = (_UPPER_COMPETITION if bank.layer else _COMPETITION) ** 2 / (self._count + 4)
        self._longest = _LONGEST_TILE if block else np.inf
        self._pool = Pool(n, bank.grid, sides, width, inputs.dtype)
        pools = [self._pool] if bank.windows else []
        if block:
            cells = tuple(-(-side // b) for side, b in zip(sides, block, strict=True))
            pools.append(Pool(n, cells, sides, width, inputs.dtype))
        whole = np.zeros((n, len(WHOLE), width), inputs.dtype)
        for found in self._visit():
            whole[:, 0:3:2] += found.whole[:, 0:3:2] / math.prod(sides)
            np.maximum(whole, found.whole, out=whole, where=_PEAKS)
            for pool in pools:
                pool.add(found.maps, found.tile)
            self._last = found
        windows = self._pool.means.reshape(n, -1, width)[:, : bank.windows]
        means = self._signs(np.concatenate([windows, whole], axis=1))
        #: ``(n, windows and then WHOLE, sign, filter)``.
        self.columns = root(np.maximum(means - bank.dead_zone, 0))
        #: What the next layer sees: each filter's magnitude, pooled over blocks.
        self.upper_inputs = root(self._signs(pools[-1].means).sum(axis=4)) if block else None

    def _signs(self, maps: Array) -> Array:
        return maps.reshape(*maps.shape[:-1], 2, -1)[..., : self._count]

    def _visit(self) -> Iterator[_Found]:
        bank = self._bank
        layout = self._layout
        width = 2 * self._bank.padded.shape[1]
        for tile in tiles(layout.grid, layout.size + 2 * width, self._longest):
            patches, stds = bank.prepare(layout.cut(self._padded, layout.corners(tile)))
            responses = mix(patches, bank.padded)
            scales = 1 / (stds + bank.floor)
            n, positions = stds.shape
            dtype = responses.dtype
            sides = (part.stop - part.start for part in tile)
            maps = aligned_zeros((n, *sides, width), dtype, clear=False)
            whole = np.zeros((n, len(WHOLE), width), dtype)
            cuts = np.zeros(n, dtype)
            compete(responses, scales, stds, self._share, cuts, maps, whole)
            if self._sparsity < 1:
                kept = int(self._sparsity * positions * self._count)
                cuts[:] = [_cut(one, kept) for one in maps]
                whole[:] = 0
                compete(responses, np.ones_like(scales), stds, self._share, cuts, maps, whole)
            yield _Found(tile, patches, scales, responses, maps, whole)

    @property
    def means(self) -> Array:
        """The columns that are plain means, over the windows and over the whole."""
        return np.asarray(self.columns[:, : self._bank.windows + 1])

    def filter_gradient(self, by_means: Array) -> Array:
        """Carry a loss's gradient in ``means`` back to the filters, the inputs being fixed."""
        bank = self._bank
        n = len(by_means)
        positions = math.prod(self._layout.grid)
        by_pooled = np.zeros((*by_means.shape[:3], bank.padded.shape[1]), by_means.dtype)
        by_pooled[..., : self._count] = (
            by_means / (2 * self.means) * (self.means > root(0 * self.means))
        )
        gradient = np.zeros_like(bank.padded)
        untiled = self._last.scales.shape[1] == positions
        for tile, patches, scales, responses, maps, _ in [self._last] if untiled else self._visit():
            by_maps = by_pooled[:, -1].reshape(n, 1, 1, 1, -1) / positions
            if bank.windows:
                by_windows = by_pooled[:, :-1].reshape(n, *bank.grid, -1)
                by_maps = by_maps + self._pool.spread(by_windows, tile)
            by_signed = (by_maps * (maps > 0)).reshape(*scales.shape, 2, -1)
            power = np.einsum("npk,npk->np", responses, responses)
            by_power = by_signed.sum(axis=(2, 3)) * np.sqrt(self._share / (power + 1e-20))
            by_responses = by_signed[:, :, 0] - by_signed[:, :, 1] - by_power[..., None] * responses
            gradient += outer(patches, by_responses * scales[..., None])
        return gradient[:, : self._count]
