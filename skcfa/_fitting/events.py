"""``fit`` of a learner with a background, whose codes are events."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.dictionary import Dictionary
from skcfa._events.background import Background
from skcfa._events.detector import centred
from skcfa._events.finder import EventFinder
from skcfa._events.model import EventModel
from skcfa._events.motifs import MotifLearning, most_filters
from skcfa._events.shapes import MOST_VARIATIONS, SIGNIFICANT
from skcfa._events.stretches import choose_stretches, side_by_side, without_markers
from skcfa._fitting.cache import cached
from skcfa._fitting.dictionary import learn_features, start_dictionary
from skcfa._fitting.model import Model
from skcfa._inputs.batch import Batch, Layout
from skcfa._inputs.crops import draw_seed
from skcfa._inputs.units import with_image_units
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.warn import warn
from skcfa._runtime.workers import Workers
from skcfa.exceptions import InputWarning, RecoveryWarning

if TYPE_CHECKING:
    from skcfa._estimators.learner import ConvDictionaryLearner

_MOST_TAPS = 4096  # A filter's least squares is a dense system of this size.
_BYTES_PER_LAG = 24
_CALIBRATED = 32  # The number of stretches that the events' feature columns are calibrated on.
_VARIANCE = 50.0  # The total variance of the columns of rates, and of those of amplitudes.


def fit_events(
    learner: ConvDictionaryLearner, batch: Batch, layout: Layout, rng: RandomState, *, stream: bool
) -> Model:
    """Learn the filters and the background. With ``stream``, ``partial_fit`` will follow."""
    _, n_filters, _, *sides = learner._architecture().shapes(layout)[0]
    size = tuple(sides)
    _check_size(n_filters, size)
    batch, pieces = _read_stretches(learner, batch, (), size, rng)
    batch = with_image_units(batch, scale_only=True)
    stretches = tuple(centred(piece / batch.units.scale) for piece in pieces)

    model = Model(layout, draw_seed(rng), batch.units, alpha=SIGNIFICANT)
    start_dictionary(learner, model, rng)
    background = Background.white(side_by_side(stretches, size))
    model.events = EventModel(background, ceiling=math.inf, n_active=0)
    _learn(learner, model, batch, stretches, rng, stream=stream)
    return model


def update_events(
    learner: ConvDictionaryLearner, model: Model, batch: Batch, rng: RandomState
) -> None:
    """Go on learning, from more samples and from the stretches that the model has retained."""
    assert model.events
    scale = model.units.scale
    earlier = tuple(piece * np.float64(scale) for piece in model.events.retained)
    size = model.dictionary.banks.shape[3:]
    batch, pieces = _read_stretches(learner, replace(batch, units=model.units), earlier, size, rng)
    stretches = tuple(centred(piece / scale) for piece in pieces)
    _learn(learner, model, batch, stretches, rng, stream=True)


def _learn(
    learner: ConvDictionaryLearner,
    model: Model,
    batch: Batch,
    stretches: tuple[Array, ...],
    rng: RandomState,
    *,
    stream: bool,
) -> None:
    """Learn the shapes and the background from some stretches, and the features from the batch."""
    detector = learner._event_finder(model).detector
    filters = model.dictionary.filters[0][0].astype(float)
    n_active = len(detector.filters)
    image = side_by_side(stretches, filters.shape[2:])
    sides = planar_shape(batch.typical_shape)[1:]
    workers = learner._workers

    def learn() -> MotifLearning:
        learning = MotifLearning(
            image,
            filters=filters[:n_active],
            statistics=detector.statistics,
            dropped=filters[n_active:],
            background=detector.background,
            threshold=detector.threshold,
            positive=detector.positive,
            positive_filters=learner.positive_filters,
            rng=rng,
        )
        with (
            workers.sharing(),
            workers.bar("Learning filters", learner.max_iter, "round") as advance,
        ):
            learning.run(
                len(filters), sides, rounds=learner.max_iter, tol=learner.tol, advance=advance
            )
        return learning

    start = image, filters, n_active, detector.statistics, detector.background.kernel, sides
    settings = detector.threshold, detector.positive, learner.positive_filters
    found = cached(
        learner._cache(model), rng, (start, settings, learner.max_iter, learner.tol), learn
    )
    if not len(found.filters):
        warn(
            "No shape recurs clearly enough in X, so there will be no events. Check that "
            "filter_size is a little longer than the shape, or raise max_iter, or lower alpha.",
            RecoveryWarning,
        )

    # If too few filters were found, dropped and earlier ones fill the rest, and get no events.
    filters = np.concatenate([found.filters, found.dropped, filters])[None, : len(filters)]
    history = np.append(model.history, found.history)
    model.dictionary = Dictionary([filters.astype(model.layout.dtype)], history=history)
    model.events = EventModel(found.background, found.ceiling, len(found.filters), found.statistics)
    learn_features(learner, model, batch, stream=stream)
    model.events = replace(
        model.events,
        calibration=_calibration(learner._event_finder(model), model.units, stretches),
        retained=stretches if stream else (),
    )


def _calibration(finder: EventFinder, units: Units, stretches: tuple[Array, ...]) -> Array:
    """Return the means and gains that give the events' columns as much variance as the rest."""
    pieces = (units.restore(piece[None]) for piece in stretches[:_CALIBRATED])
    columns = np.vstack([finder.columns(piece) for piece in pieces])
    means = columns.mean(axis=0)
    # What hardly varies among a few recordings may yet vary among others.
    variances = np.sum((columns.var(axis=0) + 0.03 * means**2).reshape(2, -1), axis=1)
    gains = np.sqrt(_VARIANCE / np.where(variances > 0, variances, _VARIANCE))
    return np.array([means, gains.repeat(len(means) // 2)])


def _check_size(count: int, size: tuple[int, ...]) -> None:
    if math.prod(size) > _MOST_TAPS:
        raise ValueError(
            f"filter_size covers {math.prod(size):,} positions, but fit_background=True allows "
            f"{_MOST_TAPS:,}. Downsample X."
        )
    lags = math.prod(2 * side + 16 * (side > 1) for side in size)
    require_memory(
        _BYTES_PER_LAG * lags * ((1 + MOST_VARIATIONS) * most_filters(count)) ** 2,
        f"Finding the events of {count:,} filters",
        "Lower n_filters or filter_size.",
    )


def _read_stretches(
    learner: ConvDictionaryLearner,
    batch: Batch,
    earlier: tuple[Array, ...],
    size: tuple[int, ...],
    rng: RandomState,
) -> tuple[Batch, list[Array]]:
    """Choose the stretches to learn from, in the user's units, with NaN for any no-data markers.

    The batch is returned with a range that leaves those markers out.
    """
    chosen = choose_stretches(batch, earlier, size, Workers(learner.n_jobs), rng)
    pieces = [piece for piece in chosen if not np.isnan(piece).all()]
    has_values = np.any([~np.isnan(piece).all(axis=(1, 2)) for piece in pieces], axis=0)
    if not (pieces and has_values.all()):
        raise ValueError("Every position of X has NaN in some channel. Drop the empty channels.")
    pieces, n_markers = without_markers(pieces)
    if n_markers:
        low = min(float(np.nanmin(piece, initial=0)) for piece in pieces)
        high = max(float(np.nanmax(piece, initial=0)) for piece in pieces)
        warn(
            f"{n_markers} values of X lie far outside the others' range, {low:g} to {high:g}, as "
            "markers for no data do. They are gaps for learning. Make them NaN if they are such.",
            InputWarning,
        )
        batch = replace(batch, low=low, high=high, limits=(np.array(low), np.array(high)))
    return batch, pieces
