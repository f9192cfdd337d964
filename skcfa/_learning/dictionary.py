"""Images in, Model out: the filters of every layer."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.random import RandomState

from skcfa._convolution.volume import unroll
from skcfa._learning.deep import train_jointly, train_layers
from skcfa._learning.filters import (
    FilterLearning,
    choose_alpha,
    crop_size,
    detail,
    preview,
    random_filters,
)
from skcfa._learning.options import Options
from skcfa._learning.statistics import is_shaded
from skcfa._learning.units import choose_units
from skcfa._model.batches import check_sparsity, warn_of_zero_codes
from skcfa._model.model import Layout, Model, Progress
from skcfa._model.stack import Stack, normalize
from skcfa._runtime.geometry import bank_shape, planar_shape, planar_size
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array

_Model = TypeVar("_Model", bound=Model)
_LAYER_PIXELS, _ROUGH_PIXELS = 1_200_000, 250_000


def first_filters(
    layout: Layout, options: Options, shading: bool, rng: RandomState
) -> FilterLearning:
    """Return random filters to learn from."""
    architecture, shape = options.architecture, planar_shape(layout.image_shape)
    channels, *size = bank_shape(architecture.filter_sizes[0], layout.image_shape, layout.axes)
    banks, count = channels if architecture.separate_channels else 1, architecture.n_filters[0]
    shading = shading and count > 1 and math.prod(size) > 1 and not options.positive_filters
    filters = random_filters((banks, count, channels // banks, *size), rng, shading=shading)
    filters = np.abs(filters) if options.positive_filters else filters
    check_sparsity(options.coding(1.0), unroll(filters, shape[0]), shape)
    return FilterLearning(filters, shading)


def resume(model: Model) -> FilterLearning:
    """Return the learning of the first layer, as it was left."""
    filters, progress = model.stack.filters[0].astype(np.float32), model.progress
    return FilterLearning(filters, progress.shading, progress.velocity, list(progress.history))


def keep(model: _Model, learning: FilterLearning) -> _Model:
    """Return the model with the first layer that has been learned."""
    filters = normalize(learning.filters.astype(np.float64)).astype(model.layout.dtype)
    progress = Progress(learning.shading, learning.velocity, np.array(learning.history))
    return replace(model, stack=model.stack.with_first(filters), progress=progress)


def learn_first_layer(
    model: _Model, samples: Samples, options: Options, rng: RandomState, once: bool
) -> _Model:
    """Learn for at most ``max_iter`` minibatches, or about ``once`` through the samples."""
    learning = resume(model)
    options.trainer(model.coding, rng).train(learning, samples, options.updates, once=once)
    if learning.starved:
        warn_of_zero_codes()
    return keep(model, learning)


def learn_upper_layers(
    model: _Model, samples: Samples, options: Options, rng: RandomState, once: bool
) -> _Model:
    """Learn the layers above the first, if the model is deep."""
    architecture, shape = options.architecture, planar_shape(model.layout.image_shape)
    if not architecture.deep:
        return model
    layout = model.layout
    (first, *learned), counts = model.stack.astype(np.float32).filters, architecture.n_filters
    sizes = [
        bank_shape(size, layout.image_shape, layout.axes)[1:] for size in architecture.filter_sizes
    ]
    pools = [planar_size(size, shape, "pool_size") for size in architecture.pool_sizes]
    below = (first.shape[1], *counts[1:])
    new = [(len(first), counts[i], below[i - 1], *sizes[i]) for i in range(1, len(counts))]
    reach = np.prod([sizes[-1][-2:], *pools], axis=0) // 2
    size = crop_size(planar_shape(samples.typical_shape), tuple(reach))
    pixels = math.prod(planar_shape(samples.typical_shape)[1:]) * len(samples)
    images = samples.crops(
        max(min(pixels, _ROUGH_PIXELS if options.rough else _LAYER_PIXELS) // math.prod(size), 1),
        size,
        rng,
    )
    images = detail(images) if model.progress.shading else images
    updates = min(options.updates, -(-len(images) // 16)) if once else options.updates
    trainer = options.trainer(model.coding, rng)
    stack = train_layers(
        first,
        [*(learned or new)],
        pools,
        images,
        architecture.greedy,
        trainer,
        updates,
        options.rough,
    )
    stack = replace(stack, used=architecture.used)
    if architecture.joint:
        stack = train_jointly(stack, images, trainer, updates)
    return replace(model, stack=stack.astype(model.layout.dtype))


def learn_dictionary(
    samples: Samples,
    layout: Layout,
    options: Options,
    seed: int,
    rng: RandomState,
    *,
    once: bool,
    shading: bool = False,
    given: Array | None = None,
) -> Model:
    """Return a Model of images that have their units. ``shading`` allows a filter for it."""
    some = preview(samples, rng)
    if given is None:
        # A signal's slow waves are its shapes, and not lighting.
        shading = shading and some.shape[2] > 1 and is_shaded(some)
        start = first_filters(layout, options, shading, rng)
    else:
        start = FilterLearning(given.astype(layout.dtype))
    stack, coding = Stack([start.filters]), options.coding(choose_alpha(some))
    model = Model(layout, samples.units, stack, Progress(start.shading), coding, seed)
    if given is None:
        model = learn_first_layer(model, samples, options, rng, once)
    return learn_upper_layers(model, samples, options, rng, once)


def in_units_of(model: Model, samples: Samples) -> Samples:
    """Return more training images in the model's units, with their wild values cut off."""
    return replace(choose_units(samples, lambda _: False), units=model.units)


def update_dictionary(model: Model, samples: Samples, options: Options) -> Model:
    """Go once through more images."""
    return learn_first_layer(
        model, in_units_of(model, samples), options, model.resumed_rng(), once=True
    )
