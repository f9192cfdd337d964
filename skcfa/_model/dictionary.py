"""Images in, Model out: the filters of every layer, and their features."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.layers import train_jointly, train_layers
from skcfa._dictionary.learning import FilterLearning, choose_alpha, random_filters
from skcfa._dictionary.stack import Stack, normalize
from skcfa._dictionary.subspace import MOST_CHANNELS, train_in_subspace
from skcfa._features.learning import calibrate, learn_pyramid, weight_of_place
from skcfa._features.planning import Plan
from skcfa._features.pyramid import Pyramid
from skcfa._model.batches import check_sparsity, warn_of_zero_codes
from skcfa._model.model import Layout, Model, Progress
from skcfa._model.options import Options, cached
from skcfa._priors.network import NetworkPrior, suits_network
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.crops import crop_size, draw_seed, preview
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.memory import require_memory
from skcfa._runtime.scaling import choose_units, fill_gaps
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.warn import warn
from skcfa._runtime.workers import Workers
from skcfa.exceptions import InputWarning

_Model = TypeVar("_Model", bound=Model)
_BYTES_PER_WEIGHT = 200
_LAYER_PIXELS = 500_000
_SAMPLE_PIXELS = 250_000
_LONGEST_SIGNAL, _LONGEST_SIDE = 2**13, 512  # Larger images are fitted to in crops.


def resume(model: Model) -> FilterLearning:
    """Return the learning of the first layer, as it was left."""
    filters, progress = model.stack.filters[0].astype(np.float32), model.progress
    return FilterLearning(filters, progress.velocity, list(progress.history))


def keep(model: _Model, learning: FilterLearning) -> _Model:
    """Return the model with the first layer that has been learned."""
    filters = normalize(learning.filters.astype(np.float64)).astype(model.layout.dtype)
    progress = Progress(learning.velocity, np.array(learning.history))
    return replace(model, stack=model.stack.with_first(filters), progress=progress)


def learn_first_layer(
    model: _Model, samples: Samples, options: Options, rng: RandomState, once: bool
) -> _Model:
    """Learn for at most ``max_iter`` minibatches, or about ``once`` through the samples."""
    learning, trainer = resume(model), options.trainer(model.coding.penalty.alpha, rng)

    def learn() -> FilterLearning:
        banks, _, depth, *sides = learning.filters.shape
        if (
            trainer.on_detail
            and depth > MOST_CHANNELS
            and (banks, len(sides)) == (1, 2)
            and not once
        ):
            return train_in_subspace(trainer, learning.filters, samples, options.max_iter)
        trainer.train(learning, samples, options.max_iter, once=once)
        return learning

    key = learning, samples, replace(trainer, workers=Workers()), options.max_iter, once
    learning = cached(options, rng, key, learn)
    if learning.all_codes_zero and samples.peak:
        warn_of_zero_codes()
    return keep(model, learning)


def learn_upper_layers(model: _Model, samples: Samples, options: Options, once: bool) -> _Model:
    """Learn the layers above the first, if the model is deep."""
    if not (architecture := options.architecture).deep:
        return model
    rng = RandomState([model.seed, 3, len(model.progress.history)])  # It disturbs no other draw.
    first, *learned = model.stack.astype(np.float32).filters
    shapes, pools = architecture.shapes(model.layout, first), architecture.pools(model.layout)
    reach = np.prod([shapes[-1][-2:], *pools], axis=0) // 2
    size = crop_size(planar_shape(samples.typical_shape), tuple(reach))
    pixels = math.prod(planar_shape(samples.typical_shape)[1:]) * len(samples)
    images = samples.crops(
        max(min(pixels, _LAYER_PIXELS) // math.prod(size), 1),
        size,
        rng,
    )
    updates = min(options.max_iter, -(-len(images) // 16)) if once else options.max_iter
    trainer = options.trainer(model.coding.penalty.alpha, rng)
    images, trainer = trainer.target(images, first), replace(trainer, on_detail=False)
    upper = [*(learned or shapes[1:])]

    def learn() -> Stack:
        stack = train_layers(first, upper, pools, images, architecture.greedy, trainer, updates)
        stack = replace(stack, used=architecture.used)
        return train_jointly(stack, images, trainer, updates) if architecture.joint else stack

    key = first, upper, images, architecture, replace(trainer, workers=Workers()), updates
    stack = cached(options, rng, key, learn)
    return replace(model, stack=stack.astype(model.layout.dtype))


def first_model(
    layout: Layout,
    units: Units,
    options: Options,
    alpha: float,
    seed: int,
    rng: RandomState,
    given: Array | None = None,
) -> Model:
    """Return a Model with the ``given`` filters, or random ones to learn from.

    ``alpha`` serves unless the options have one. ``seed`` is that of whatever is drawn later.
    """
    shapes = options.architecture.shapes(layout, given)
    values = sum(map(math.prod, shapes))
    require_memory(
        _BYTES_PER_WEIGHT * values, "Learning the filters", "Lower n_filters or filter_size."
    )
    if given is None:
        filters = random_filters(shapes[0], rng)
        filters = np.abs(filters) if options.positive_filters else filters
    else:
        filters = given.astype(layout.dtype)
    model = Model(layout, units, Stack([filters]), Progress(), options.coding(alpha), seed)
    check_sparsity(model.coding, model.filters, planar_shape(layout.image_shape))
    return model


def in_units_of(model: Model, samples: Samples) -> Samples:
    """Return more training images in the model's units, with their outliers cut off."""
    return replace(choose_units(samples, lambda _: False), units=model.units)


def update_dictionary(model: Model, samples: Samples, options: Options) -> Model:
    """Go once through more images."""
    samples = in_units_of(model, samples)
    model = learn_first_layer(model, samples, options, model.resumed_rng(), once=True)
    return learn_features(model, samples, options, stream=True)


def learn_dictionary(
    samples: Samples, layout: Layout, options: Options, rng: RandomState, once: bool
) -> Model:
    """Return a learner's Model of images that have their units."""
    seed, alpha = draw_seed(rng), choose_alpha(preview(samples, rng))
    model = first_model(layout, samples.units, options, alpha, seed, rng)
    return learn_features(
        learn_first_layer(model, samples, options, rng, once), samples, options, once
    )


@one_blas_thread()
def learn_features(model: _Model, samples: Samples, options: Options, stream: bool) -> _Model:
    """Return the model with features of its filters, fitted to images in its units.

    Those of a ``stream`` are fitted anew with each batch until they have seen enough. From then
    on they only follow the filters.
    """
    seen, layers = getattr(model.features, "sample", None), model.stack.filters
    if model.features is not None and seen is None:
        return replace(model, features=model.features.with_filters(layers))
    rng, shape = RandomState([model.seed, 1]), planar_shape(model.layout.image_shape)
    size = (
        (1, min(shape[2], _LONGEST_SIGNAL))
        if shape[1] == 1
        else np.minimum(shape[1:], _LONGEST_SIDE)
    )
    shape = shape[0], int(size[0]), int(size[1])
    enough = int(np.clip(_SAMPLE_PIXELS // math.prod(shape[1:]), 8, 256))
    images = fill_gaps(samples.crops(min(enough, len(samples)), shape[1:], rng))
    images = images if seen is None else np.concatenate([seen, images])
    values, (banks, _, depth) = model.units.restore(images), layers[0].shape[:3]
    if layers[0][:, 0].size == 1 and model.features is None:
        warn(
            "With filter_size=1 a filter has no shape, so the features see only the level. Give "
            "3 or more.",
            InputWarning,
        )
    pixels = values.reshape(-1, banks * depth, math.prod(shape[1:]))
    units = np.broadcast_to(model.units.scale * model.units.gains, (shape[0], 1, 1))
    spread, units = pixels.std(axis=(0, 2)), units.reshape(-1, banks * depth).max(axis=0)
    spread = np.where(
        spread > 1e-6 * np.minimum(units, np.abs(pixels).max(axis=(0, 2))), spread, units
    )
    network = NetworkPrior.pretrained() if options.network_codes and suits_network(shape) else None
    sides = shape[0] // (banks * depth), *shape[1:]
    plan = Plan(model.stack, sides, pixels.mean(axis=(0, 2)), spread, network)
    earlier, sample = model.features, images if stream and len(images) < enough else None

    def learn() -> Pyramid:
        pyramid = replace(plan.pyramid(options.windows), rescaling=units / spread)
        inputs, filters = pyramid.standardize(values), pyramid.rescale(layers)
        if isinstance(earlier, Pyramid):  # A stream keeps its columns.
            place = earlier.place
        else:
            place = weight_of_place(pyramid.banks[0], filters, inputs, RandomState(0))
        pyramid = replace(plan.pyramid(options.windows, place), rescaling=units / spread)
        return replace(learn_pyramid(pyramid, filters, inputs, rng), place=place)

    key: tuple[object, ...]
    key = layers, values, units, network is None, options.windows, getattr(earlier, "place", None)
    pyramid = cached(options, rng, key := (*key, options.architecture), learn)
    n_codes = math.prod(model.output_shape("codes", model.layout.image_shape))
    pyramid = replace(pyramid, sample=sample, n_codes=n_codes)
    pyramid = pyramid.with_dictionary(model.stack, model.coding, model.channels)

    def weigh() -> Pyramid:
        return calibrate(pyramid, pyramid.standardize(values), options.workers)

    weighed = cached(options, rng, (*key, pyramid.sparsity), weigh)
    return replace(model, features=replace(pyramid, means=weighed.means, gains=weighed.gains))
