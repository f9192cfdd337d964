"""The events, the anomalies and the likelihood of one piece of a sample."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcfa._events.background import Background
from skcfa._events.local import Whitened, local_sum
from skcfa._events.search import Events, Search, cut_out
from skcfa._events.shapes import SIGNIFICANT, Atoms, EventStatistics, synthesize
from skcfa._events.surrounds import draw_surrounds
from skcfa._features.pooling import Tile
from skcfa._inputs.gaps import channel_medians
from skcfa._runtime.types import Array

#: The record of one event. ``find_events`` documents the fields.
EVENT = np.dtype(
    [(name, np.int64) for name in ("sample", "filter", "row", "column")]
    + [(name, float) for name in ("amplitude", "peak_row", "peak_column", "snr", "explained")]
)
_LEAST_SEEN = 0.6  # The share of an event's positions that must lie outside the gaps.
_LEAST_JUDGED = 0.4  # The share of a window that must, for the anomaly map to have a value there.
_MOST_PASSES = 5
_SETTLED = 2.0  # The search ends when a pass changes the data by fewer standard deviations.


def centred(piece: Array) -> Array:
    """Subtract each channel's median from ``(channels, h, w)``, and clip to float32's range."""
    return np.asarray(np.clip(piece - channel_medians(piece), -1e30, 1e30), np.float32)


def framed(image: Array, margins: Array | tuple[int, ...]) -> Array:
    """Pad an image with NaN on every side, so that its ends are gaps like any other."""
    return np.pad(image, [(0, 0), *((m, m) for m in margins)], constant_values=np.nan)


def whiten_beside(
    image: Array, found: Array, background: Background, size: tuple[int, ...]
) -> Whitened:
    """Whiten an image, letting the events that were already found continue into its gaps.

    ``found`` is the sum of those events, in the image's shape, and ``size`` is the filters' size.
    """
    white = background.whiten(image - found).without_level(size)
    return white._replace(values=white.values + background.filter(found)) if found.any() else white


class Piece(NamedTuple):
    """What was found in one tile of one sample."""

    sample: int
    tile: Tile
    #: Records of the type ``EVENT``.
    events: Array
    # The rest describe the residual, and are set only if it was assessed.
    anomalies: Array = np.zeros(0)
    log_likelihood: float = 0.0
    n_values: float = 0.0  # The number of values that the log-likelihood is of.


@dataclass(frozen=True, eq=False)
class Detector:
    """Finds events in raw data, by whitening them and running ``Search``.

    ``filters`` is ``(n, channels, fh, fw)``. The last four fields are as in ``Search``.
    """

    filters: Array
    statistics: EventStatistics
    background: Background
    threshold: float
    ceiling: float
    positive: bool
    noise_limit: float = np.inf

    @cached_property
    def _atoms(self) -> Atoms:
        return Atoms.of(self.filters, self.statistics, self.background)

    @cached_property
    def peaks(self) -> Array:
        """The row and the column at which each filter is strongest."""
        shapes = self.filters / self.background.std[:, None, None]
        power = np.sum((shapes - np.median(shapes, (2, 3), keepdims=True)) ** 2, axis=1)
        return np.column_stack(np.divmod([one.argmax() for one in power], power.shape[2]))

    def _search_once(self, white: Whitened, first: bool) -> Events:
        search = Search(
            white,
            self._atoms,
            positive=self.positive,
            ceiling=self.ceiling,
            noise_limit=self.noise_limit,
        )
        if first:
            search.allow_for_gaps()
        return search(self.threshold, np.arange(len(self.filters)))

    def _search(self, image: Array, wanted: Array) -> tuple[Whitened, Events]:
        """Search until the events' surrounds, and their parts in ``wanted`` gaps, settle."""
        size = self.filters.shape[2:]
        background = self.background
        found = np.zeros_like(image)
        gains = np.linalg.norm(background.mixing, axis=0)[np.nonzero(wanted)[0]]
        around = np.zeros(1)
        for done in range(_MOST_PASSES):
            white = whiten_beside(image, found, background, size)
            white = white.minus(around) if around.any() else white
            events = self._search_once(white, not done)
            before = (found, around)
            found = synthesize(self._atoms.raw, events.places, events.sizes, image.shape)
            around = draw_surrounds(
                self.statistics.surrounds, events.places, events.sizes[:, 0], white
            )
            filled = np.abs(gains * (found[wanted] - before[0][wanted])).max(initial=0)
            change = max(filled, np.abs(around - before[1]).max())
            if change < _SETTLED * np.median(events.noise[::8, ::64]):
                break
        if change:
            left = whiten_beside(image - found, 0 * found, background, size)
            events = events._replace(residual=left.minus(around))
        return white, events

    def _describe(self, white: Whitened, events: Events) -> Array:
        """Return an ``EVENT`` record for each event, with places in the padded piece."""
        owners = events.places[:, 0]
        window = self._atoms.white.shape[3:]
        table = np.zeros(len(owners), EVENT)
        sizes = events.sizes[:, 0]
        table["filter"], table["row"], table["column"] = events.places.T
        table["amplitude"] = sizes / self._atoms.gains[owners]
        peaks = events.places[:, 1:] + self.peaks[owners] + events.shifts
        table["peak_row"], table["peak_column"] = peaks.T
        table["snr"] = np.abs(sizes) / events.noises(window)
        powers = (np.sum(part.values**2, 0, keepdims=True) for part in (events.residual, white))
        left, whole = (
            cut_out(power, events.places[:, 1:], window).sum(axis=(1, 2, 3)) for power in powers
        )
        table["explained"] = np.maximum(1 - left / whole, 0)
        return table

    def _anomalies(self, residual: Whitened, inside: Array) -> Array:
        """Return the residual's local power, with NaN where too much of a window is missing.

        ``inside`` marks the positions of the piece, as against its margins.
        """
        size = self.filters.shape[2:]
        seen = residual.seen > 0
        judged = seen & (local_sum(seen, size) > _LEAST_JUDGED * local_sum(inside, size))
        power = residual.power(size)
        for axis, side in enumerate(size):  # At the ends, the window stays within the piece.
            first, last = np.flatnonzero(inside.any(axis=1 - axis))[[0, -1]]
            low, high = first + side // 2, last - (side - 1) // 2
            if low <= high:
                power = power.take(np.arange(power.shape[axis]).clip(low, high), axis)
        return np.where(judged, power, np.nan)

    def __call__(self, piece: Array, sample: int, tile: Tile, core: Tile, assess: bool) -> Piece:
        """Find the events in a piece of a sample.

        Parameters
        ----------
        piece : ndarray of shape (channels, h, w)
            A tile of the sample, with a halo around it.
        sample : int
            The sample's index.
        tile, core : tuple of slice
            Where the tile lies in the sample, and where it lies in the piece.
        assess : bool
            Also return the residual's anomaly map and log-likelihood.
        """
        size = self.filters.shape[2:]
        background = self.background
        margins = np.add(size, background.kernel.shape) - 2
        image = framed(centred(piece), margins)
        starts, stops = np.transpose([(part.start, part.stop) for part in core]) + margins
        if len(self.filters):
            wanted = np.zeros(image.shape, bool)
            near = map(slice, starts - margins, stops + margins)
            wanted[(slice(None), *near)] = True
            white, events = self._search(image, wanted & np.isnan(image))
            residual = events.residual
            corners = events.places[:, 1:]
            # An event that an end cuts off is subtracted like the others, but not reported.
            own = (
                (corners >= starts)
                & (corners < stops)
                & (corners + size <= margins + piece.shape[1:])
            )
            seen = cut_out(np.isfinite(image).max(axis=0)[None], corners, size).mean(axis=(1, 2, 3))
            table = self._describe(white, events)[own.all(axis=1) & (seen >= _LEAST_SEEN)]
        else:
            table = np.zeros(0, EVENT)
            residual = background.whiten(image).without_level(size)
        table["sample"] = sample
        for name, start, part in zip(("row", "column"), starts, tile, strict=True):
            table[name] += part.start - start
            table[f"peak_{name}"] += part.start - start
        if not assess:
            return Piece(sample, tile, table)
        residual = Whitened(*map(background.aligned, residual))
        inside = np.pad(np.ones(piece.shape[1:], bool), margins[:, None])
        inner = tuple(map(slice, starts, stops))
        total = np.sum(
            (residual.seen * background.log_likelihood(residual.values))[inner], dtype=float
        )
        likelihood = float(total) - len(table) * SIGNIFICANT**2 / 2
        values = float(residual.seen[inner].sum()) * len(piece)
        anomalies = self._anomalies(residual, inside)[inner]
        return Piece(sample, tile, table, anomalies, log_likelihood=likelihood, n_values=values)
