"""The steps that every ``fit`` shares: learning the dictionary, and the features of its filters."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.coding import check_sparsity, warn_of_zero_codes
from skcfa._dictionary.dictionary import Dictionary
from skcfa._dictionary.filters import random_filters
from skcfa._dictionary.layers import train_jointly, train_layers
from skcfa._features.learning import calibrate, learn_pyramid, position_importance
from skcfa._features.planning import Plan
from skcfa._features.pyramid import Pyramid
from skcfa._fitting.cache import cached
from skcfa._fitting.model import Model
from skcfa._inputs.batch import Batch
from skcfa._inputs.crops import crop_size
from skcfa._inputs.gaps import fill_gaps
from skcfa._inputs.units import with_image_units
from skcfa._priors.network import NetworkDenoiser, suits_network
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning

if TYPE_CHECKING:
    from skcfa._estimators.base import ConvolutionalTransformer

_BYTES_PER_WEIGHT = 200
_LAYER_PIXELS = 500_000  # The most that the upper layers are learned from.
_FEATURE_PIXELS = 250_000  # About as many as the features are calibrated on.
# The features of larger images are calibrated on crops.
_LONGEST_SIGNAL = 2**13
_LONGEST_SIDE = 512


def start_dictionary(
    estimator: ConvolutionalTransformer[Any], model: Model, rng: RandomState
) -> None:
    """Draw the first layer at random, unless the model was given one, and check its size."""
    given = model.dictionary.filters[0] if model.dictionary.filters else None
    shapes = estimator._architecture().shapes(model.layout, given)
    n_weights = sum(map(math.prod, shapes))
    require_memory(
        _BYTES_PER_WEIGHT * n_weights, "Learning the filters", "Lower n_filters or filter_size."
    )
    filters = given
    if filters is None:
        filters = random_filters(shapes[0], rng)
        filters = np.abs(filters) if estimator.positive_filters else filters
    model.dictionary = Dictionary([filters.astype(model.layout.dtype)])
    check_sparsity(estimator.sparsity, model.dictionary.for_solver(model.shape[0]), model.shape)


def in_units_of(model: Model, batch: Batch) -> Batch:
    """Return more training images in the model's units, with their outliers clipped."""
    return replace(with_image_units(batch, allows_gains=lambda: False), units=model.units)


def learn_first_layer(
    estimator: ConvolutionalTransformer[Any],
    model: Model,
    batch: Batch,
    rng: RandomState,
    *,
    one_pass: bool,
) -> None:
    """Update the first layer up to ``max_iter`` times or, with ``one_pass``, for an epoch."""
    dictionary = model.dictionary
    trainer = estimator._filter_trainer(model, rng)

    def learn() -> Dictionary:
        return dictionary.update(batch, trainer, estimator.max_iter, one_pass=one_pass)

    key = dictionary, batch.cache_key(), trainer.cache_key(), estimator.max_iter, one_pass
    model.dictionary = cached(estimator._cache(model), rng, key, learn)
    if model.dictionary.all_codes_zero and batch.peak:
        warn_of_zero_codes()


def learn_upper_layers(
    estimator: ConvolutionalTransformer[Any], model: Model, batch: Batch, *, one_pass: bool
) -> None:
    """Learn the layers above the first, if the estimator is deep."""
    architecture = estimator._architecture()
    if not architecture.deep:
        return
    # A stream of its own, so that the rest of the fit is that of the one-layer model.
    rng = RandomState([model.seed, 3, len(model.dictionary.history)])
    first, *learned = model.dictionary.astype(np.float32).filters
    shapes = architecture.shapes(model.layout, first)
    pools = architecture.pools(model.layout)

    shape = planar_shape(batch.typical_shape)
    reach = np.prod([shapes[-1][-2:], *pools], axis=0) // 2
    size = crop_size(shape, tuple(reach))
    pixels = min(math.prod(shape[1:]) * len(batch), _LAYER_PIXELS)
    crops = batch.crops(max(pixels // math.prod(size), 1), size, rng)
    n_updates = min(estimator.max_iter, -(-len(crops) // 16)) if one_pass else estimator.max_iter
    trainer = estimator._filter_trainer(model, rng)
    images = trainer.target(crops, first)
    trainer = replace(trainer, on_detail=False)
    start = learned or shapes[1:]

    def learn() -> Dictionary:
        upper, positions = train_layers(
            first,
            start,
            images,
            trainer,
            pools=pools,
            greedy=architecture.greedy,
            n_updates=n_updates,
        )
        layers = Dictionary([first, *upper], pools, positions, used=architecture.used, deep=True)
        return train_jointly(layers, images, trainer, n_updates) if architecture.joint else layers

    key = first, start, images, architecture, trainer.cache_key(), n_updates
    model.dictionary = replace(
        cached(estimator._cache(model), rng, key, learn).astype(model.layout.dtype),
        velocity=model.dictionary.velocity,
        history=model.dictionary.history,
    )


@one_blas_thread()
def learn_features(
    estimator: ConvolutionalTransformer[Any], model: Model, batch: Batch, *, stream: bool
) -> None:
    """Give the model the features of its filters, calibrated on a batch in its units.

    The features of a ``stream`` are calibrated again with each batch, until they have seen enough
    images. From then on they only follow the filters.
    """
    layers = model.dictionary.filters
    earlier = model.features
    if earlier is not None and not (isinstance(earlier, Pyramid) and earlier.sample is not None):
        model.features = earlier.with_dictionary(model.dictionary)
        return
    if layers[0][:, 0].size == 1 and earlier is None:
        warn(
            "With filter_size=1 a filter has no shape, so the features see only the level. Give "
            "3 or more.",
            InputWarning,
        )

    # Take a sample of the images.
    rng = RandomState([model.seed, 1])
    planes, h, w = model.shape
    size = (
        (1, min(w, _LONGEST_SIGNAL)) if h == 1 else (min(h, _LONGEST_SIDE), min(w, _LONGEST_SIDE))
    )
    enough = int(np.clip(_FEATURE_PIXELS // math.prod(size), 8, 256))
    sample = fill_gaps(batch.crops(min(enough, len(batch)), size, rng))
    if earlier is not None:
        sample = np.concatenate([cast(Array, earlier.sample), sample])
    images = model.units.restore(sample)

    # Find each channel's mean and standard deviation. A flat channel gets the dictionary's unit.
    banks, _, depth = layers[0].shape[:3]
    channels = banks * depth
    pixels = images.reshape(-1, channels, math.prod(size))
    unit = np.broadcast_to(model.units.scale * model.units.gains, (planes, 1, 1))
    unit = unit.reshape(-1, channels).max(axis=0)
    std = pixels.std(axis=(0, 2))
    std = np.where(std > 1e-6 * np.minimum(unit, np.abs(pixels).max(axis=(0, 2))), std, unit)

    uses_network = estimator._uses_network_codes and suits_network((planes, *size))
    plan = Plan(
        model.dictionary,
        sides=(planes // channels, *size),
        centre=pixels.mean(axis=(0, 2)),
        std=std,
        network=NetworkDenoiser.pretrained() if uses_network else None,
    )
    windows = None if estimator.windows == "auto" else int(estimator.windows)
    # A stream keeps its columns, so this is measured only once.
    known_importance = None if earlier is None else earlier.position_importance

    def learn() -> Pyramid:
        pyramid = replace(plan.pyramid(windows), rescaling=unit / std)
        inputs = pyramid.standardize(images)
        filters = pyramid.rescale(layers)
        importance = known_importance
        if importance is None:
            importance = position_importance(pyramid.banks[0], filters, inputs, RandomState(0))
        pyramid = replace(plan.pyramid(windows, importance), rescaling=unit / std)
        return replace(learn_pyramid(pyramid, filters, inputs, rng), position_importance=importance)

    memory = estimator._cache(model)
    key = layers, images, unit, uses_network, windows, known_importance, estimator._architecture()
    pyramid = replace(
        cached(memory, rng, key, learn),
        sample=sample if stream and len(sample) < enough else None,
        n_codes=math.prod(model.code_shape(model.layout.image_shape)),
    )
    bounded = pyramid.with_sparsity(estimator.sparsity)

    def weigh() -> Pyramid:
        return calibrate(bounded, bounded.standardize(images), estimator._workers)

    weighed = cached(memory, rng, (key, bounded.sparsity), weigh)
    model.features = replace(pyramid, means=weighed.means, gains=weighed.gains)
