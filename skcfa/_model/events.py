"""The Model of a learner with a background, whose codes are events, and how it is learned."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.background import Background, local_mean
from skcfa._dictionary.events import SIGNIFICANT, Detector, synthesize
from skcfa._dictionary.motifs import MotifLearning
from skcfa._dictionary.stack import Stack
from skcfa._features.pooling import Tile, tiles
from skcfa._model.dictionary import first_model, learn_features
from skcfa._model.model import SCORE_CAP, Layout, Model, Output, Progress
from skcfa._model.options import Options, cached
from skcfa._recovery.report import blank_reports
from skcfa._runtime.crops import draw_seed
from skcfa._runtime.geometry import code_shape, decibels, planar_shape, to_planar, to_rows
from skcfa._runtime.inputs import Samples, wrap_images
from skcfa._runtime.scaling import channel_medians, fill_gaps
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.sensing._resolve import PerImage

EVENT = np.dtype(
    [*((name, np.int64) for name in ("sample", "filter", "row", "column")), ("amplitude", float)]
)
_HALO = 3  # Filters' lengths around a piece. Events further off do not change those within it.
_FEWEST_POSITIONS, _POSITIONS_PER_TAP, _MOST_VALUES = 100_000, 600, 2**22  # That are learned from.
_STRETCH = 2**16  # Positions in a piece of a picture, at the least. One of a signal has a quarter.
_MOST_TAPS = 4096  # A filter's least squares is a dense system of this size.
_CALIBRATED, _VARIANCE = 128, 50.0  # Pieces; and the variance of the rates, as of the amplitudes.


def centred(piece: Array) -> Array:
    """Return ``(channels, h, w)`` less each channel's median. A gap in one is a gap in all."""
    return np.float32(piece - channel_medians(piece) + 0 * piece.sum(axis=0))  # type: ignore[return-value]


class Piece(NamedTuple):
    """What was found in one tile of one sample."""

    sample: int
    tile: Tile
    events: Array  # Of type ``EVENT``.
    anomalies: Array
    log_likelihood: float
    values: int  # Those that it is of.


def _search(detector: Detector, image: Array, sample: int, tile: Tile, core: Tile) -> Piece:
    """Search an image, whose ``core`` is a sample's ``tile``."""
    places, sizes, _, residual = detector(centred(image))
    starts, stops = np.transpose([(part.start, part.stop) for part in core])
    inside = ((places[:, 1:] >= starts) & (places[:, 1:] < stops)).all(axis=1)
    events = np.zeros(inside.sum(), EVENT)
    events["sample"], events["filter"], events["amplitude"] = (
        sample,
        places[inside, 0],
        sizes[inside],
    )
    events["row"], events["column"] = (places[inside, 1:] - starts + [t.start for t in tile]).T
    residual = detector.background.aligned(residual)
    power = local_mean(np.mean(residual**2, axis=0), detector.filters.shape[2:])
    power = np.where(np.isnan(image).any(axis=0), np.nan, np.nan_to_num(power, nan=1))[core]
    densities = detector.background.log_likelihood(residual)[core]
    total = np.nansum(densities, dtype=float) - len(events) * SIGNIFICANT**2 / 2
    return Piece(
        sample, tile, events, power, float(total), np.isfinite(densities).sum() * len(image)
    )


@dataclass(frozen=True, eq=False)
class EventModel(Model):
    """The penalty's ``alpha`` is the events' threshold. The units only scale."""

    background: Background
    ceiling: float  # The local power of a burst.
    n_active: int  # The first filters have events, and the others none.
    retained: tuple[Array, ...]  # The centred pieces that it was learned from.
    #: The means and the gains of the events' columns.
    calibration: Array = field(default_factory=lambda: np.array([[0.0], [1.0]]))

    @cached_property
    def detector(self) -> Detector:
        penalty, filters = self.coding.penalty, self.stack.filters[0][0, : self.n_active]
        return Detector(filters, self.background, penalty.alpha, self.ceiling, penalty.positive)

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
        return replace(super().with_first_layer(filters), n_active=filters.shape[1])

    def search(self, samples: Samples, workers: Workers) -> Iterator[Piece]:
        """Search in overlapping pieces, and yield them in the order of the samples."""
        shapes = [planar_shape(shape) for shape in samples.shapes]
        halo = _HALO * np.add(self.banks.shape[3:], self.background.kernel.shape)
        jobs = [
            (i, tile)
            for i in range(len(samples))
            for tile in tiles(shapes[i % len(shapes)][1:], 16 + 2 * self.channels)
        ]

        def arguments(job: tuple[int, Tile]) -> tuple[object, ...]:
            (i, tile), starts = job, np.maximum([part.start for part in job[1]] - halo, 0)
            read = [slice(a, part.stop + h) for a, part, h in zip(starts, tile, halo, strict=True)]
            core = (slice(t.start - a, t.stop - a) for t, a in zip(tile, starts, strict=True))
            return samples.piece(i, *read) / self.units.scale, i, tile, tuple(core)

        with workers.bar("Finding events", len(jobs), "piece") as advance:
            for piece in workers.map(partial(_search, self.detector), jobs, arguments):
                advance(1)
                yield piece

    def events(self, samples: Samples, workers: Workers) -> Array:
        """Return ``EVENT`` records in the user's units: the largest that ``sparsity`` allows."""
        events = np.concatenate([piece.events for piece in self.search(samples, workers)])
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
            raise ValueError("X has no stretch without gaps that is long enough to score.")
        return float(total / values - np.log(self.units.scale))

    def event_columns(self, images: Array) -> Array:
        """Return, for images in the user's units, each filter's rate of events and their size."""
        events, (n, count) = (
            self.events(wrap_images(images), Workers(1)),
            (len(images), self.banks.shape[1]),
        )
        slots = events["sample"] * count + events["filter"]
        counts = np.bincount(slots, minlength=n * count).reshape(n, count)
        sizes = np.bincount(slots, np.abs(events["amplitude"]), n * count).reshape(n, count)
        seen = np.maximum(np.sum(~np.isnan(images).any(axis=1), axis=(1, 2)), 1)[:, None]
        columns = np.hstack(
            [np.sqrt(counts / seen), sizes / np.maximum(counts, 1) / self.units.scale]
        )
        return np.asarray((columns - self.calibration[0]) * self.calibration[1])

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
            pooled = self.current_features(fill_gaps(images))
            return np.hstack([pooled, self.event_columns(images)]), reports
        events, (count, _, fh, fw) = (
            self.events(wrap_images(images), Workers(1)),
            self.banks.shape[1:],
        )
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
            return decibels(np.nan_to_num(found - images / self.units.scale), SCORE_CAP), reports
        return to_rows(self.units.restore(found)), reports


def _pieces(
    samples: Samples, earlier: tuple[Array, ...], size: tuple[int, ...], rng: RandomState
) -> tuple[Array, ...]:
    """Return as many random stretches as learning needs: of the samples, and of earlier ones."""
    shapes = [planar_shape(shape) for shape in samples.shapes]
    longest = max(_STRETCH**0.5, 8 * max(size)) if size[0] > 1 else max(_STRETCH / 4, 32 * size[1])
    sources = [
        (i, t) for i in range(len(samples)) for t in tiles(shapes[i % len(shapes)][1:], 0, longest)
    ]
    room = min(
        max(_FEWEST_POSITIONS, _POSITIONS_PER_TAP * math.prod(size)), _MOST_VALUES / shapes[0][0]
    )
    pieces = []
    for number in rng.permutation(len(sources) + len(earlier)):
        if number < len(sources):
            i, tile = sources[number]
            piece = centred(samples.piece(i, *tile) / samples.units.scale)
        else:
            piece = earlier[number - len(sources)]
        if not np.isnan(piece).all():
            pieces.append(piece)
            if (room := room - piece[0].size) <= 0:
                break
    if not pieces:
        raise ValueError("Every position of X has NaN in some channel. Drop the empty channels.")
    return tuple(pieces)


def _side_by_side(pieces: tuple[Array, ...], size: tuple[int, ...]) -> Array:
    """Return one image, with a gap of a filter's width after each piece."""
    height = max(size[0], *(piece.shape[1] for piece in pieces))
    margins = ([(0, 0), (0, height - piece.shape[1]), (0, size[1])] for piece in pieces)
    padded = [np.pad(p, m, constant_values=np.nan) for p, m in zip(pieces, margins, strict=True)]
    return np.concatenate(padded, axis=2)


def _calibrate(model: EventModel) -> EventModel:
    """Centre the events' columns, and give them as much variance as all the others have."""
    model = replace(model, calibration=np.array([[0.0], [1.0]]))
    pieces = (model.units.restore(piece[None]) for piece in model.retained[:_CALIBRATED])
    columns = np.vstack([model.event_columns(piece) for piece in pieces])
    means = columns.mean(axis=0)
    # What hardly varies among a few recordings may yet vary among others.
    variances = np.sum((columns.var(axis=0) + 0.03 * means**2).reshape(2, -1), axis=1)
    gains = np.sqrt(_VARIANCE / np.where(variances > 0, variances, _VARIANCE))
    return replace(model, calibration=np.array([means, gains.repeat(len(means) // 2)]))


def _learn(
    model: EventModel, samples: Samples, options: Options, rng: RandomState, stream: bool
) -> EventModel:
    filters, shape = model.stack.filters[0][0].astype(float), planar_shape(samples.typical_shape)
    image = _side_by_side(model.retained, filters.shape[2:])
    active, spent = np.split(filters, [model.n_active])
    settings = options.alpha, options.positive, options.positive_filters
    plan = len(filters), shape[1:], options.max_iter, options.tol

    def learn() -> MotifLearning:
        learning = MotifLearning(image, active, spent, model.background, *settings, rng)
        with (
            options.workers.sharing(),
            options.workers.bar("Learning filters", options.max_iter, "round") as advance,
        ):
            learning.run(*plan, advance)
        return learning

    found = cached(
        options, rng, (image, active, spent, model.background.kernel, settings, plan), learn
    )
    # Any that are still missing repeat the others, and get no events.
    filters = np.concatenate([found.filters, found.spent, filters])[None, : len(filters)]
    model = replace(
        model,
        stack=Stack([filters.astype(model.layout.dtype)]),
        progress=Progress(history=np.append(model.history, found.history)),
        coding=options.coding(found.threshold),
        background=found.background,
        ceiling=found.ceiling,
        n_active=len(found.filters),
    )
    return _calibrate(learn_features(model, samples, options, stream))


def learn_events(
    samples: Samples, layout: Layout, options: Options, rng: RandomState, once: bool
) -> EventModel:
    """Return the filters and the background of some samples. With ``once``, more may follow."""
    samples = replace(samples, units=Units(samples.peak or 1.0))
    base = first_model(layout, samples.units, options, SIGNIFICANT, draw_seed(rng), rng)
    if math.prod(size := base.banks.shape[3:]) > _MOST_TAPS:
        raise ValueError(
            f"filter_size covers {math.prod(size):,} positions, but fit_background=True allows "
            f"{_MOST_TAPS:,}. Downsample X."
        )
    pieces = _pieces(samples, (), size, rng)
    background = Background.white(_side_by_side(pieces, size))
    model = EventModel(*base.parts, background, math.inf, 0, pieces)
    return _learn(model, samples, options, rng, once)


def update_events(model: EventModel, samples: Samples, options: Options) -> EventModel:
    """Go on learning, from more samples and from the stretches that the model has kept."""
    samples, rng = replace(samples, units=model.units), model.resumed_rng()
    pieces = _pieces(samples, model.retained, model.banks.shape[3:], rng)
    return _learn(replace(model, retained=pieces), samples, options, rng, stream=True)
