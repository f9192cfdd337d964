"""Columns for signals: the share of positions at which a filter's response exceeds a threshold.

These are the statistics of MiniRocket (Dempster, Schmidt and Webb, 2021), applied to the
dictionary's filters. They describe how a response is distributed, whereas means and peaks describe
only how large it is.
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

_THRESHOLDS = 12  # The thresholds of each filter, which are shared out among its copies.
_COPIES = (1, 2, 3, 6)
_STEEPNESS = 100.0  # A count rises from 0 to 1 over a hundredth of a response's standard deviation.
_MOST_CHANNELS = 4  # The most channels that a copy sees.
_MORE_CHANNELS = 0.2  # The chance of each of those after the first.
_LAGS = 8  # The lags of the autocorrelation by which channels are compared.
_EVEN = 0.5  # The share of the probability that is spread evenly over the channels.
_SURVEYED = 1024  # Positions of each signal that thresholds are drawn from.


def _chances(inputs: Array) -> Array:
    """Return each channel's probability of being drawn for a copy of a filter.

    It favours the channels whose autocorrelation differs most from signal to signal, because those
    tell the signals apart.
    """
    signals = inputs[:, 0, 0, :_SURVEYED] - inputs[:, 0, 0, :_SURVEYED].mean(axis=1, keepdims=True)
    lags = range(1, _LAGS + 1)
    products = np.array([np.sum(signals[:, k:] * signals[:, :-k], axis=1) for k in lags])
    spread = np.var(products / (np.sum(signals**2, axis=1) + 1e-9), axis=1).mean(axis=0)
    weights = (spread.astype(np.float64) + 1e-9) ** 2
    return np.asarray(_EVEN / len(weights) + (1 - _EVEN) * weights / weights.sum())


@dataclass(frozen=True, eq=False)
class Exceedance:
    """The columns of one source at one dilation.

    If there are many channels, each filter has several copies that see a few channels each, so that
    no channel is drowned by the others.
    """

    source: Source
    dilation: int
    n_filters: int
    #: The number of a copy's thresholds that are counted only in the middle two thirds of a signal.
    inner: int
    #: ``(taps · channels, copies)``.
    filters: Array
    #: ``(channels, copies)``, with 0 for a channel that a copy does not see.
    gains: Array
    #: ``(thresholds, copies)``.
    thresholds: Array

    @classmethod
    def plan(
        cls, source: Source, dilation: int, n_filters: int, channels: int, inner: bool
    ) -> "Exceedance":
        """Return columns with nothing learned yet. With ``inner``, half of them skip the ends."""
        copies = max(count for count in _COPIES if count == 1 or 2 * count <= channels)
        n_thresholds = _THRESHOLDS // copies
        width = copies * n_filters
        return cls(
            source,
            dilation,
            n_filters,
            inner=n_thresholds // 2 if inner else 0,
            filters=np.zeros((0, width), np.float32),
            gains=np.zeros((channels, width), np.float32),
            thresholds=np.zeros((n_thresholds, width), np.float32),
        )

    def with_filters(self, layers: list[Array]) -> "Exceedance":
        channels, count = self.gains.shape
        taps = np.tile(as_columns(layers[0]), count // self.n_filters).reshape(-1, channels, count)
        taps = (taps - taps.mean(axis=0) * (len(taps) > 1)) * (self.gains > 0)
        filters = unit_columns(taps.reshape(-1, count), False).reshape(taps.shape) * self.gains
        return replace(self, filters=filters.reshape(-1, count).astype(np.float32))

    def _responses(self, inputs: Array) -> Iterator[tuple[int, int, Array]]:
        """For each tile, yield the signals' length, the tile's start, and the responses."""
        size = (1, 1, len(self.filters) // len(self.gains))
        filters = fill_lanes(self.filters)
        layout, padded = lay_out(inputs, self.source, size, self.dilation)
        for tile in tiles(layout.grid, sum(filters.shape)):
            responses = mix(layout.cut(padded, layout.corners(tile)), filters)
            yield layout.grid[2], tile[2].start, responses

    def learn(self, layers: list[Array], inputs: Array, rng: RandomState) -> "Exceedance":
        """Draw each copy's channels, and each threshold as a quantile of one random signal."""
        channels, count = self.gains.shape
        inputs = inputs[rng.permutation(len(inputs))[:32]]
        # The top ranks after adding Gumbel noise are a weighted draw without replacement.
        logits = np.log(_chances(inputs))[:, None] + rng.gumbel(size=(channels, count))
        sizes = 1 + rng.binomial(_MOST_CHANNELS - 1, _MORE_CHANNELS, count)
        seen = np.argsort(np.argsort(-logits, axis=0), axis=0) < sizes
        drawn = replace(self, gains=seen.astype(np.float32)).with_filters(layers)
        responses = next(drawn._responses(inputs))[2][..., :count]
        responses = np.sort(responses[:, :: -(-responses.shape[1] // _SURVEYED)], axis=1)
        signals, ranks = (rng.randint(n, size=self.thresholds.shape) for n in responses.shape[:2])
        gains = _STEEPNESS / (responses.std(axis=(0, 1)) + 1e-3)
        # A response that equals its threshold counts as a half.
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
