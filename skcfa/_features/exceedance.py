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

_THRESHOLDS = 12  # For each filter, shared among its copies.
_COPIES = (1, 2, 3, 6)
_STEEPNESS = 100.0  # A count rises over a hundredth of a response's deviation.
_MOST_CHANNELS, _MORE_CHANNELS = 4, 0.2  # That a copy sees; the chance of each one past the first.
_LAGS, _EVEN = 8, 0.5  # Of the autocorrelation; and the share of the chances that all get alike.
_SURVEYED = 1024  # Positions of each signal that thresholds are drawn from.


def _chances(inputs: Array) -> Array:
    """Return each channel's chance of being seen. A share goes to all alike, and the rest to those
    whose autocorrelation differs most among the signals: only they can tell one from another."""
    signals = inputs[:, 0, 0, :_SURVEYED] - inputs[:, 0, 0, :_SURVEYED].mean(axis=1, keepdims=True)
    lags = range(1, _LAGS + 1)
    products = np.array([np.sum(signals[:, k:] * signals[:, :-k], axis=1) for k in lags])
    spread = np.var(products / (np.sum(signals**2, axis=1) + 1e-9), axis=1).mean(axis=0)
    weights = (spread.astype(np.float64) + 1e-9) ** 2
    return np.asarray(_EVEN / len(weights) + (1 - _EVEN) * weights / weights.sum())


@dataclass(frozen=True, eq=False)
class Exceedance:
    """One source at one dilation. ``filters`` is ``(taps · channels, copies)``.

    Among many channels, a filter has several copies that each see few, so that none is drowned.
    """

    source: Source
    dilation: int
    n_filters: int
    inner: int  # So many of a copy's thresholds skip a signal's outer sixths.
    filters: Array
    gains: Array  # (channels, copies), and 0 for a channel that is not seen.
    thresholds: Array  # (thresholds, copies).

    @classmethod
    def plan(
        cls, source: Source, dilation: int, n_filters: int, channels: int, inner: bool
    ) -> "Exceedance":
        """Return one with nothing learned yet. With ``inner``, half the thresholds are so."""
        copies = max(count for count in _COPIES if count == 1 or 2 * count <= channels)
        rows = 0, channels, _THRESHOLDS // copies
        empty = (np.zeros((count, copies * n_filters), np.float32) for count in rows)
        return cls(source, dilation, n_filters, rows[2] // 2 * inner, *empty)

    def with_filters(self, layers: list[Array]) -> "Exceedance":
        channels, count = self.gains.shape
        taps = np.tile(as_columns(layers[0]), count // self.n_filters).reshape(-1, channels, count)
        taps = (taps - taps.mean(axis=0) * (len(taps) > 1)) * (self.gains > 0)
        filters = unit_columns(taps.reshape(-1, count), False).reshape(taps.shape) * self.gains
        return replace(self, filters=filters.reshape(-1, count).astype(np.float32))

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
        """Draw each copy's channels, and each threshold as a quantile of one random signal."""
        (channels, count), inputs = self.gains.shape, inputs[rng.permutation(len(inputs))[:32]]
        # With Gumbel's noise, the first ranks are a draw without replacement.
        logits = np.log(_chances(inputs))[:, None] + rng.gumbel(size=(channels, count))
        sizes = 1 + rng.binomial(_MOST_CHANNELS - 1, _MORE_CHANNELS, count)
        seen = np.argsort(np.argsort(-logits, axis=0), axis=0) < sizes
        drawn = replace(self, gains=seen.astype(np.float32)).with_filters(layers)
        responses = next(drawn._responses(inputs))[2][..., :count]
        responses = np.sort(responses[:, :: -(-responses.shape[1] // _SURVEYED)], axis=1)
        signals, ranks = (rng.randint(n, size=self.thresholds.shape) for n in responses.shape[:2])
        gains = _STEEPNESS / (responses.std(axis=(0, 1)) + 1e-3)
        # The response that was drawn counts half.
        thresholds = gains * responses[signals, ranks, np.arange(count)] - 0.5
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
        count = self.n_filters
        return [f"{stem}{k}_above{i}" for i, k in np.ndindex(self.thresholds.size // count, count)]
