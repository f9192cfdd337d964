"""Columns for signals: the share of positions at which a filter's response exceeds a threshold.

These are the statistics of MiniRocket (Dempster, Schmidt and Webb, 2021), of the dictionary's
filters. They see how a response is distributed, where means and peaks see only how large it is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import RandomState

from skcfa._features.bank import Source, as_columns, fill_lanes, lay_out, unit_columns
from skcfa._features.pooling import tiles
from skcfa._features.protocol import Block
from skcfa._kernels.competition import count_above
from skcfa._kernels.products import mix
from skcfa._runtime.types import Array

THRESHOLDS = 12  # For each filter.
_STEEPNESS = 100.0  # A count rises over a hundredth of a response's deviation.
_MOST_CHANNELS = 9  # That one filter sees.
_SURVEYED = 1024  # Positions of each signal that thresholds are drawn from.


@dataclass(frozen=True, eq=False)
class Exceedance:
    """One source at one dilation. ``filters`` is ``(taps · channels, n_filters)``."""

    source: Source
    dilation: int
    inner: int  # So many of the thresholds skip a signal's outer sixths.
    filters: Array
    gains: Array  # (channels, n_filters). Each filter sees few channels, so that none is drowned.
    thresholds: Array  # (THRESHOLDS, n_filters).

    def with_filters(self, layers: list[Array]) -> "Exceedance":
        """Return the same for other filters."""
        taps = as_columns(layers[0]).reshape(-1, *self.gains.shape)
        taps = (taps - taps.mean(axis=0) * (len(taps) > 1)) * (self.gains > 0)
        filters = unit_columns(taps.reshape(-1, taps.shape[2]), False).reshape(taps.shape)
        return replace(self, filters=np.float32(filters * self.gains).reshape(-1, taps.shape[2]))

    def _responses(self, inputs: Array) -> Iterator[tuple[int, int, Array]]:
        """Yield the number of positions, a tile's first, and the responses there."""
        size, filters = (1, 1, len(self.filters) // len(self.gains)), fill_lanes(self.filters)
        layout, padded = lay_out(inputs, self.source, size, self.dilation)
        for tile in tiles(layout.grid, sum(filters.shape)):
            yield (
                layout.grid[2],
                tile[2].start,
                mix(layout.cut(padded, layout.corners(tile)), filters),
            )

    def learn(self, layers: list[Array], inputs: Array, rng: RandomState) -> "Exceedance":
        """Draw each filter's channels, and each threshold as a quantile of one random signal."""
        (channels, count), inputs = self.gains.shape, inputs[rng.permutation(len(inputs))[:32]]
        sizes = (min(channels, _MOST_CHANNELS) + 1) ** rng.random_sample(count)
        seen = rng.random_sample((channels, count)).argsort(axis=0) < sizes.astype(int)
        drawn = replace(self, gains=np.float32(seen)).with_filters(layers)
        responses = next(drawn._responses(inputs))[2][..., :count]
        responses = np.sort(responses[:, :: -(-responses.shape[1] // _SURVEYED)], axis=1)
        signals, ranks = (rng.randint(n, size=(THRESHOLDS, count)) for n in responses.shape[:2])
        gains = _STEEPNESS / (responses.std(axis=(0, 1)) + 1e-3)
        thresholds = gains * responses[signals, ranks, np.arange(count)]
        return replace(drawn, gains=seen * gains, thresholds=thresholds).with_filters(layers)

    def __call__(self, inputs: Array) -> Array:
        thresholds = fill_lanes(self.thresholds).astype(inputs.dtype)
        groups = np.split(thresholds, [self.inner])
        counts = [np.zeros((len(inputs), *group.shape), inputs.dtype) for group in groups]
        for length, start, responses in self._responses(inputs):
            for group, total, skipped in zip(groups, counts, (length // 6, 0), strict=True):
                last = min(length - skipped - start, responses.shape[1])
                count_above(responses, max(skipped - start, 0), last, group, total)
        shares = np.hstack([counts[0] / (length - length // 6 * 2), counts[1] / length])
        return shares[..., : self.filters.shape[1]].reshape(len(inputs), -1)

    def blocks(self) -> list[Block]:
        return [Block("exceedance", 1, 1)] * self.thresholds.size

    def names(self) -> list[str]:
        stem = f"scale{self.dilation}_{self.source}_filter"
        return [f"{stem}{k}_above{i}" for i, k in np.ndindex(self.thresholds.shape)]
