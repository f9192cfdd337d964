"""Finding the events in a batch, and the outputs that follow from them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from skcfa._events.detector import Detector, Piece
from skcfa._events.model import EventModel
from skcfa._events.shapes import EventStatistics, synthesize
from skcfa._features.pooling import Tile, tiles
from skcfa._inputs.batch import Batch
from skcfa._inputs.gaps import fill_gaps
from skcfa._runtime.geometry import code_shape, planar_shape
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers

_HALO = 3  # The filter lengths that are read around a tile. Events further off do not affect it.


@dataclass(frozen=True, eq=False)
class EventFinder:
    """A learned model with the settings of one call."""

    model: EventModel
    #: ``(n_filters, channels, fh, fw)``.
    filters: Array
    #: The user's values are divided by this.
    scale: float
    #: The least size of an event, in local standard deviations of the background.
    threshold: float
    positive: bool = False
    #: The most events in a sample, as a count or as a share of its codes.
    sparsity: float | None = None

    @cached_property
    def detector(self) -> Detector:
        """The detector, which searches one piece of a sample at a time."""
        active = self.filters[: self.model.n_active]
        return Detector(
            active,
            statistics=self.model.statistics or EventStatistics.unknown(active),
            background=self.model.background,
            threshold=self.threshold,
            ceiling=self.model.ceiling,
            positive=self.positive,
            noise_limit=self.model.noise_limit,
        )

    def _search(self, batch: Batch, workers: Workers, *, assess: bool) -> Iterator[Piece]:
        """Search overlapping pieces, and yield them in order. ``assess`` is as in ``Detector``."""
        halo = _HALO * np.add(self.filters.shape[2:], self.model.background.kernel.shape)
        values_per_position = 7 + self.filters.shape[1]
        pieces = [
            (i, tile)
            for i in range(len(batch))
            for tile in tiles(planar_shape(batch.shape_of(i))[1:], values_per_position)
        ]

        def arguments(piece: tuple[int, Tile]) -> tuple[object, ...]:
            i, tile = piece
            starts = np.maximum([part.start for part in tile] - halo, 0)
            rows, columns = map(slice, starts, [part.stop for part in tile] + halo)
            core = tuple(slice(t.start - a, t.stop - a) for t, a in zip(tile, starts, strict=True))
            return batch.piece(i, rows, columns) / self.scale, i, tile, core, assess

        with workers.bar("Finding events", len(pieces), "piece") as advance:
            for found in workers.map(self.detector, pieces, arguments):
                advance(1)
                yield found

    def events(self, batch: Batch, workers: Workers) -> Array:
        """Return ``EVENT`` records in the user's units: the largest that ``sparsity`` allows."""
        events = np.concatenate(
            [piece.events for piece in self._search(batch, workers, assess=False)]
        )
        events["amplitude"] *= self.scale
        if self.sparsity:
            counts: Any = self.sparsity
            if not isinstance(counts, int | np.integer):
                n_codes = [np.prod(code_shape(self.filters[None], shape)) for shape in batch.shapes]
                counts = np.multiply(self.sparsity, n_codes)
            events = events[np.lexsort([-np.abs(events["amplitude"]), events["sample"]])]
            ranks = 1 + np.arange(len(events)) - np.searchsorted(events["sample"], events["sample"])
            events = events[ranks <= np.resize(counts, len(batch))[events["sample"]] + 1e-9]
        return events[np.lexsort([events[name] for name in ("filter", "column", "row", "sample")])]

    def anomalies(self, batch: Batch, workers: Workers) -> list[Array]:
        """Return each sample's ``(h, w)`` map of the local power of the whitened residual."""
        shapes = (planar_shape(batch.shape_of(i))[1:] for i in range(len(batch)))
        maps = [np.empty(shape, batch.dtype) for shape in shapes]
        for piece in self._search(batch, workers, assess=True):
            maps[piece.sample][piece.tile] = piece.anomalies
        return maps

    def log_likelihood(self, batch: Batch, workers: Workers) -> float:
        """Return the mean log-likelihood of a value in the user's units, less the events' cost."""
        pieces = self._search(batch, workers, assess=True)
        total, n_values = np.sum(
            [(piece.log_likelihood, piece.n_values) for piece in pieces], axis=0
        )
        if not n_values:
            raise ValueError("X is all NaN, so there is nothing to score.")
        return float(total / n_values - np.log(self.scale))

    # The methods below take images of shape (n, channels, h, w), in the user's units.

    def columns(self, images: Array) -> Array:
        """Return the events' feature columns: each filter's rate, then its mean amplitude."""
        events = self.events(Batch.from_planar(images), Workers(1))
        n_images = len(images)
        n_filters = len(self.filters)
        slots = events["sample"] * n_filters + events["filter"]
        counts = np.bincount(slots, minlength=n_images * n_filters).reshape(n_images, n_filters)
        sums = np.bincount(slots, np.abs(events["amplitude"]), counts.size).reshape(counts.shape)
        n_seen = np.maximum(np.sum(~np.isnan(images).all(axis=1), axis=(1, 2)), 1)[:, None]
        columns = np.hstack([np.sqrt(counts / n_seen), sums / np.maximum(counts, 1) / self.scale])
        means, gains = self.model.calibration
        return np.asarray((columns - means) * gains)

    def codes(self, images: Array) -> Array:
        """Return code maps in the user's units, with one non-zero for each event."""
        events = self.events(Batch.from_planar(images), Workers(1))
        n_filters, _, fh, fw = self.filters.shape
        codes = np.zeros(
            (len(images), n_filters, images.shape[2] + fh - 1, images.shape[3] + fw - 1)
        )
        places = (
            events["sample"],
            events["filter"],
            events["row"] + fh - 1,
            events["column"] + fw - 1,
        )
        codes[places] = events["amplitude"]
        return codes

    def synthesis(self, images: Array) -> Array:
        """Return the events alone, without the background, in our units."""
        events = self.events(Batch.from_planar(images), Workers(1))
        places = np.column_stack([events[name] for name in ("filter", "row", "column")])
        amplitudes = events["amplitude"] / self.scale
        owned = (events["sample"] == i for i in range(len(images)))
        return np.array(
            [
                synthesize(self.filters, places[own], amplitudes[own], images.shape[1:])
                for own in owned
            ]
        )

    def without_gaps(self, image: Array) -> Array:
        """Remove an image's empty runs that are longer than a filter, and fill its other gaps."""
        for axis, side in enumerate(self.filters.shape[2:], 1):
            empty = np.isnan(image).all(axis=(0, 3 - axis))
            kept = ~ndimage.binary_opening(empty, np.ones(side + 1, bool))
            image = image.compress(kept, axis) if kept.any() else image
        return fill_gaps(image)
