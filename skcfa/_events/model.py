"""The Model of a learner with a background, whose codes are events."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from skcfa._events.background import Background
from skcfa._events.detector import Detector, Piece
from skcfa._events.shapes import Habits, synthesize
from skcfa._features.pooling import Tile, tiles
from skcfa._model.model import SCORE_CAP, Model, Output
from skcfa._recovery.report import blank_reports
from skcfa._runtime.geometry import code_shape, decibels, planar_shape, to_planar, to_rows
from skcfa._runtime.inputs import Samples, wrap_images
from skcfa._runtime.scaling import fill_gaps
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.workers import Workers
from skcfa.sensing._resolve import PerImage

_HALO = 3  # Filters' lengths around a piece. Events further off do not change those within it.


@dataclass(frozen=True, eq=False)
class EventModel(Model):
    """The penalty's ``alpha`` is the events' threshold. The units only scale."""

    background: Background
    ceiling: float  # The local power of a burst.
    n_active: int  # The first filters have events, and the others none.
    retained: tuple[Array, ...]  # The centred stretches that ``partial_fit`` goes on learning from.
    #: The means and the gains of the events' columns.
    calibration: Array = field(default_factory=lambda: np.array([[0.0], [1.0]]))
    habits: Habits | None = None  # Of those first filters.

    @cached_property
    def detector(self) -> Detector:
        penalty, filters = self.coding.penalty, self.stack.filters[0][0, : self.n_active]
        habits = self.habits or Habits.unknown(filters)
        return Detector(
            filters, habits, self.background, penalty.alpha, self.ceiling, penalty.positive
        )

    @property
    def extra_columns(self) -> list[str]:
        count = self.banks.shape[1]
        return [f"filter{k}_event_{kind}" for kind in ("rate", "amplitude") for k in range(count)]

    def with_first_layer(self, filters: Array) -> "EventModel":
        if filters.shape != self.banks.shape:
            raise ValueError(
                "With fit_background=True, components_ must keep its shape. For others, set "
                "n_filters and filter_size, and call fit."
            )
        # A filter that is still there, in any place, keeps what its events are like.
        old, new = self.detector.filters, filters[0]
        same = np.all(new[:, None] == np.concatenate([old, new]), axis=(2, 3, 4)).argmax(axis=1)
        habits = self.habits and (self.habits + Habits.unknown(new))[same]
        return replace(super().with_first_layer(filters), n_active=filters.shape[1], habits=habits)

    def search(self, samples: Samples, workers: Workers, judge: bool = True) -> Iterator[Piece]:
        """Search in overlapping pieces, and yield them in the order of the samples."""
        shapes = [planar_shape(shape) for shape in samples.shapes]
        halo = _HALO * np.add(self.banks.shape[3:], self.background.kernel.shape)
        jobs = [
            (i, tile)
            for i in range(len(samples))
            for tile in tiles(shapes[i % len(shapes)][1:], 7 + self.channels)
        ]

        def arguments(job: tuple[int, Tile]) -> tuple[object, ...]:
            (i, tile), starts = job, np.maximum([part.start for part in job[1]] - halo, 0)
            read = [slice(a, part.stop + h) for a, part, h in zip(starts, tile, halo, strict=True)]
            core = (slice(t.start - a, t.stop - a) for t, a in zip(tile, starts, strict=True))
            return samples.piece(i, *read) / self.units.scale, i, tile, tuple(core), judge

        with workers.bar("Finding events", len(jobs), "piece") as advance:
            for piece in workers.map(self.detector, jobs, arguments):
                advance(1)
                yield piece

    def events(self, samples: Samples, workers: Workers) -> Array:
        """Return ``EVENT`` records in the user's units: the largest that ``sparsity`` allows."""
        events = np.concatenate([piece.events for piece in self.search(samples, workers, False)])
        events["amplitude"] *= self.units.scale
        if bound := self.coding.penalty.sparsity:
            entries = [np.prod(code_shape(self.banks, shape)) for shape in samples.shapes]
            counts = bound if isinstance(bound, int | np.integer) else np.multiply(bound, entries)
            events = events[np.lexsort([-np.abs(events["amplitude"]), events["sample"]])]
            ranks = 1 + np.arange(len(events)) - np.searchsorted(events["sample"], events["sample"])
            events = events[ranks <= np.resize(counts, len(samples))[events["sample"]] + 1e-9]
        return events[np.lexsort([events[name] for name in ("filter", "column", "row", "sample")])]

    def anomalies(self, samples: Samples, workers: Workers) -> list[Array]:
        """Return each sample's ``(h, w)`` map of the local power that the model leaves."""
        shapes = [planar_shape(shape)[1:] for shape in samples.shapes]
        maps = [np.empty(shapes[i % len(shapes)], samples.dtype) for i in range(len(samples))]
        for piece in self.search(samples, workers):
            maps[piece.sample][piece.tile] = piece.anomalies
        return maps

    def log_likelihood(self, samples: Samples, workers: Workers) -> float:
        """Return that of a value in the user's units, on average, less the events' cost."""
        total, values = np.sum([piece[-2:] for piece in self.search(samples, workers)], axis=0)
        if not values:
            raise ValueError("X is all NaN, so there is nothing to score.")
        return float(total / values - np.log(self.units.scale))

    def event_columns(self, images: Array) -> Array:
        """Return, for images in the user's units, each filter's rate of events and their size."""
        events = self.events(wrap_images(images), Workers(1))
        n, count = len(images), self.banks.shape[1]
        slots = events["sample"] * count + events["filter"]
        counts = np.bincount(slots, minlength=n * count).reshape(n, count)
        sizes = np.bincount(slots, np.abs(events["amplitude"]), n * count).reshape(n, count)
        seen = np.maximum(np.sum(~np.isnan(images).all(axis=1), axis=(1, 2)), 1)[:, None]
        columns = np.hstack(
            [np.sqrt(counts / seen), sizes / np.maximum(counts, 1) / self.units.scale]
        )
        return np.asarray((columns - self.calibration[0]) * self.calibration[1])

    def _without_gaps(self, image: Array) -> Array:
        """Cut out the empty runs that are longer than a filter, and fill the other gaps."""
        for axis, side in enumerate(self.banks.shape[3:], 1):
            empty = np.isnan(image).all(axis=(0, 3 - axis))
            kept = ~ndimage.binary_opening(empty, np.ones(side + 1, bool))
            image = image.compress(kept, axis) if kept.any() else image
        return fill_gaps(image)

    def __call__(
        self,
        output: Output,
        rows: Array,
        image_shape: ImageShape,
        per_image: PerImage,
        measured: bool,
    ) -> tuple[Array, Array]:
        images, reports = to_planar(rows, planar_shape(image_shape)), blank_reports(len(rows))
        if output == "pooled":
            whole = not np.isnan(images).any()
            parts = [images] if whole else [self._without_gaps(image)[None] for image in images]
            pooled = np.vstack([self.current_features(part) for part in parts])
            return np.hstack([pooled, self.event_columns(images)]), reports
        events = self.events(wrap_images(images), Workers(1))
        count, _, fh, fw = self.banks.shape[1:]
        which, amplitudes = events["sample"], events["amplitude"] / self.units.scale
        places = np.column_stack([events[name] for name in ("filter", "row", "column")])
        if output == "codes":
            codes = np.zeros((len(rows), count, images.shape[2] + fh - 1, images.shape[3] + fw - 1))
            codes[(which, *np.add(places, (0, fh - 1, fw - 1)).T)] = events["amplitude"]
            return codes, reports
        found = np.array(
            [
                synthesize(self.banks[0], places[which == i], amplitudes[which == i], image.shape)
                for i, image in enumerate(images)
            ]
        )
        if output == "score":
            known = np.mean(~np.isnan(images), axis=(1, 2, 3), keepdims=True)
            errors = np.nan_to_num((found - images / self.units.scale) / np.sqrt(known + 1e-30))
            return decibels(errors, SCORE_CAP), reports
        return to_rows(self.units.restore(found)), reports
