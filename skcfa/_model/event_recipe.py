"""Recordings or pictures in, EventModel out."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.background import Background
from skcfa._dictionary.events import SIGNIFICANT
from skcfa._dictionary.motifs import MotifLearning
from skcfa._dictionary.stack import Stack
from skcfa._features.pooling import tiles
from skcfa._model.cache import cached
from skcfa._model.dictionary_recipe import first_model
from skcfa._model.event_model import EventModel, centred
from skcfa._model.features_recipe import learn_features
from skcfa._model.model import Layout, Progress
from skcfa._model.options import Options
from skcfa._runtime.crops import draw_seed
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units

_FEWEST_POSITIONS, _POSITIONS_PER_TAP, _MOST_VALUES = 100_000, 600, 2**22  # That are learned from.
_STRETCH = 2**16  # Positions in a piece of a picture, at the least. One of a signal has a quarter.
_MOST_TAPS = 4096  # A filter's least squares is a dense system of this size.
_CALIBRATED, _VARIANCE = 128, 50.0  # Pieces; and the variance of the rates, as of the amplitudes.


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
