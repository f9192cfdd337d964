"""Recordings or pictures in, EventModel out."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.stack import Stack
from skcfa._events.background import Background
from skcfa._events.detector import centred
from skcfa._events.model import EventModel
from skcfa._events.motifs import MotifLearning, most_filters
from skcfa._events.shapes import SIGNIFICANT, WAYS
from skcfa._events.stretches import choose_stretches, side_by_side, without_markers
from skcfa._model.dictionary import first_model, learn_features
from skcfa._model.model import Layout, Progress
from skcfa._model.options import Options, cached
from skcfa._runtime.crops import draw_seed
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.warn import warn
from skcfa._runtime.workers import Workers
from skcfa.exceptions import InputWarning, RecoveryWarning

_MOST_TAPS = 4096  # A filter's least squares is a dense system of this size.
_BYTES_PER_LAG = 24
_CALIBRATED, _VARIANCE = 32, 50.0  # Stretches; and the variance of the rates, as of the amplitudes.


def _check_size(count: int, size: tuple[int, ...]) -> None:
    if math.prod(size) > _MOST_TAPS:
        raise ValueError(
            f"filter_size covers {math.prod(size):,} positions, but fit_background=True allows "
            f"{_MOST_TAPS:,}. Downsample X."
        )
    lags = math.prod(2 * side + 16 * (side > 1) for side in size)
    require_memory(
        _BYTES_PER_LAG * lags * ((1 + WAYS) * most_filters(count)) ** 2,
        f"Finding the events of {count:,} filters",
        "Lower n_filters or filter_size.",
    )


def _read(
    samples: Samples,
    earlier: tuple[Array, ...],
    size: tuple[int, ...],
    options: Options,
    rng: RandomState,
) -> tuple[Samples, list[Array]]:
    """Return the samples within the range of their data, and stretches in the user's units."""
    chosen = choose_stretches(samples, earlier, size, Workers(options.workers.n_jobs), rng)
    pieces = [piece for piece in chosen if not np.isnan(piece).all()]
    known = np.any([~np.isnan(piece).all(axis=(1, 2)) for piece in pieces], axis=0)
    if not (pieces and known.all()):
        raise ValueError("Every position of X has NaN in some channel. Drop the empty channels.")
    pieces, count = without_markers(pieces)
    if count:
        low, high = (
            float(f([f(np.r_[p.ravel(), 0]) for p in pieces])) for f in (np.nanmin, np.nanmax)
        )
        warn(
            f"{count} values of X lie far outside the others' range, {low:g} to {high:g}, as "
            "markers for no data do. They are gaps for learning. Make them NaN if they are such.",
            InputWarning,
        )
        samples = replace(samples, low=low, high=high, limits=(np.array(low), np.array(high)))
    return samples, pieces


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
    """Learn from the stretches that a model has. Only a ``stream`` keeps them."""
    filters, shape = model.stack.filters[0][0].astype(float), planar_shape(samples.typical_shape)
    image = side_by_side(model.retained, filters.shape[2:])
    active, spent = model.detector.filters.astype(float), filters[model.n_active :]
    start = image, active, model.detector.habits, spent, model.background
    settings = options.alpha or SIGNIFICANT, options.positive, options.positive_filters
    plan = len(filters), shape[1:], options.max_iter, options.tol

    def learn() -> MotifLearning:
        learning = MotifLearning(*start, *settings, rng)
        with (
            options.workers.sharing(),
            options.workers.bar("Learning filters", options.max_iter, "round") as advance,
        ):
            learning.run(*plan, advance)
        return learning

    found = cached(options, rng, (start[:4], model.background.kernel, settings, plan), learn)
    if not len(active := found.filters):
        warn(
            "No shape recurs clearly enough in X, so there will be no events. Check that "
            "filter_size is a little longer than the shape, or raise max_iter, or lower alpha.",
            RecoveryWarning,
        )
    # Any that are still missing repeat the others, and get no events.
    filters = np.concatenate([active, found.spent, filters])[None, : len(filters)]
    model = replace(
        model,
        stack=Stack([filters.astype(model.layout.dtype)]),
        progress=Progress(history=np.append(model.history, found.history)),
        coding=options.coding(SIGNIFICANT),
        background=found.background,
        ceiling=found.ceiling,
        n_active=len(active),
        habits=found.habits,
    )
    model = _calibrate(learn_features(model, samples, options, stream))
    return model if stream else replace(model, retained=())


def learn_events(
    samples: Samples, layout: Layout, options: Options, rng: RandomState, once: bool
) -> EventModel:
    """Return the filters and the background of some samples. With ``once``, more may follow."""
    _, count, _, *sides = options.architecture.shapes(layout)[0]
    _check_size(count, size := tuple(sides))
    samples, pieces = _read(samples, (), size, options, rng)
    samples = replace(samples, units=Units(samples.peak or 1.0))
    base = first_model(layout, samples.units, options, SIGNIFICANT, draw_seed(rng), rng)
    stretches = tuple(centred(piece / samples.units.scale) for piece in pieces)
    background = Background.white(side_by_side(stretches, size))
    model = EventModel(*base.parts, background, math.inf, 0, stretches)
    return _learn(model, samples, options, rng, once)


def update_events(model: EventModel, samples: Samples, options: Options) -> EventModel:
    """Go on learning, from more samples and from any stretches that the model has kept."""
    rng, scale = model.resumed_rng(), model.units.scale
    earlier = tuple(piece * np.float64(scale) for piece in model.retained)
    samples, pieces = _read(
        replace(samples, units=model.units), earlier, model.banks.shape[3:], options, rng
    )
    stretches = tuple(centred(piece / scale) for piece in pieces)
    return _learn(replace(model, retained=stretches), samples, options, rng, stream=True)
