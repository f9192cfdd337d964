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

_PLACE, _SIZE = ("sample", "filter", "row", "column"), ("amplitude", "peak_row", "peak_column")
EVENT = np.dtype(
    [(name, np.int64) for name in _PLACE] + [(name, float) for name in (*_SIZE, "snr", "explained")]
)
_LEAST_SEEN = 0.6  # The share of an event's positions that must lie outside the gaps.
_LEAST_JUDGED = 0.4  # The same of a window, for the anomaly map.
_MOST_PASSES, _SETTLED = 5, 2.0  # Deviations by which what is put in the gaps may still change.


def centred(piece: Array) -> Array:
    """Return ``(channels, h, w)`` less each channel's median, within float32's range."""
    return np.asarray(np.clip(piece - channel_medians(piece), -1e30, 1e30), np.float32)


def framed(image: Array, margins: Array | tuple[int, ...]) -> Array:
    """Return an image with a margin of NaN on every side: its ends are gaps like any other."""
    return np.pad(image, [(0, 0), *((m, m) for m in margins)], constant_values=np.nan)


def whiten_beside(
    image: Array, found: Array, background: Background, size: tuple[int, ...]
) -> Whitened:
    """Whiten an image whose gaps hold what events were ``found`` there, plus the background."""
    white = background.whiten(image - found).levelled(size)
    return white._replace(values=white.values + background.filter(found)) if found.any() else white


class Piece(NamedTuple):
    """What was found in one tile of one sample."""

    sample: int
    tile: Tile
    events: Array  # Of type ``EVENT``.
    # Of what the events leave, if that was judged:
    anomalies: Array = np.zeros(0)
    log_likelihood: float = 0.0
    n_values: float = 0.0  # The number of values that the log-likelihood is of.


@dataclass(frozen=True, eq=False)
class Detector:
    """Finds the events of ``(n, channels, fh, fw)`` filters, as ``Search`` does."""

    filters: Array
    statistics: EventStatistics
    background: Background
    threshold: float
    ceiling: float
    positive: bool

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
        search = Search(white, self._atoms, self.positive, self.ceiling)
        if first:
            search.allow_for_gaps()
        return search(self.threshold, np.arange(len(self.filters)))

    def _search(self, image: Array, wanted: Array) -> tuple[Whitened, Events]:
        """Search, and again while the events change their surrounds or the ``wanted`` gaps."""
        size, background, found = self.filters.shape[2:], self.background, np.zeros_like(image)
        gains = np.linalg.norm(background.mixing, axis=0)[np.nonzero(wanted)[0]]
        around = np.zeros(1)
        for done in range(_MOST_PASSES):
            white = whiten_beside(image, found, background, size)
            white = white.less(around) if around.any() else white
            events, before = self._search_once(white, not done), (found, around)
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
            events = events._replace(residual=left.less(around))
        return white, events

    def _describe(self, white: Whitened, events: Events) -> Array:
        (owners, *corners), window = events.places.T, self._atoms.white.shape[3:]
        table, sizes = np.zeros(len(owners), EVENT), events.sizes[:, 0]
        table["filter"], (table["row"], table["column"]) = owners, corners
        table["amplitude"] = sizes / self._atoms.gains[owners]
        peaks = events.places[:, 1:] + self.peaks[owners] + events.shifts
        table["peak_row"], table["peak_column"] = peaks.T
        table["snr"] = np.abs(sizes) / events.noises(window)
        left, whole = (
            cut_out(np.sum(part.values**2, 0, keepdims=True), events.places[:, 1:], window).sum(
                (1, 2, 3)
            )
            for part in (events.residual, white)
        )
        table["explained"] = np.maximum(1 - left / whole, 0)
        return table

    def _anomalies(self, residual: Whitened, inside: Array) -> Array:
        """Return its local power, where enough is seen of what lies ``inside`` the piece."""
        size, seen = self.filters.shape[2:], residual.seen > 0
        judged = seen & (local_sum(seen, size) > _LEAST_JUDGED * local_sum(inside, size))
        power = residual.power(size)
        for axis, side in enumerate(size):  # At the ends, the window stays within the piece.
            first, last = np.flatnonzero(inside.any(axis=1 - axis))[[0, -1]]
            low, high = first + side // 2, last - (side - 1) // 2
            if low <= high:
                power = power.take(np.arange(power.shape[axis]).clip(low, high), axis)
        return np.where(judged, power, np.nan)

    def __call__(self, piece: Array, sample: int, tile: Tile, core: Tile, judge: bool) -> Piece:
        """Search a piece of a sample, whose ``core`` is the sample's ``tile``, and perhaps
        ``judge`` what the events leave."""
        size, background = self.filters.shape[2:], self.background
        margins = np.add(size, background.kernel.shape) - 2
        image = framed(centred(piece), margins)
        starts, stops = np.transpose([(part.start, part.stop) for part in core]) + margins
        if len(self.filters):
            wanted = np.zeros(image.shape, bool)
            near = map(slice, starts - margins, stops + margins)
            wanted[(slice(None), *near)] = True
            white, events = self._search(image, wanted & np.isnan(image))
            residual, corners = events.residual, events.places[:, 1:]
            # Those that an end cuts off are explained, and not reported.
            own = (
                (corners >= starts)
                & (corners < stops)
                & (corners + size <= margins + piece.shape[1:])
            )
            seen = cut_out(np.isfinite(image).max(axis=0)[None], corners, size).mean(axis=(1, 2, 3))
            table = self._describe(white, events)[own.all(axis=1) & (seen >= _LEAST_SEEN)]
        else:
            table, residual = np.zeros(0, EVENT), background.whiten(image).levelled(size)
        table["sample"] = sample
        for name, start, part in zip(("row", "column"), starts, tile, strict=True):
            table[name] += part.start - start
            table[f"peak_{name}"] += part.start - start
        if not judge:
            return Piece(sample, tile, table)
        residual = Whitened(*map(background.aligned, residual))
        inside = np.pad(np.ones(piece.shape[1:], bool), margins[:, None])
        inner = tuple(map(slice, starts, stops))
        total = np.sum(
            (residual.seen * background.log_likelihood(residual.values))[inner], dtype=float
        )
        likelihood = float(total) - len(table) * SIGNIFICANT**2 / 2
        values = float(residual.seen[inner].sum()) * len(piece)
        return Piece(
            sample, tile, table, self._anomalies(residual, inside)[inner], likelihood, values
        )
