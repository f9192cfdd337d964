"""Learning the features of a Model."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.random import RandomState

from skcfa._features.learning import calibrate, learn_pyramid
from skcfa._features.planning import Plan
from skcfa._model.cache import cached
from skcfa._model.model import Model
from skcfa._model.options import Options
from skcfa._priors.network import NetworkPrior, suits_network
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.scaling import fill_gaps
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning

_Model = TypeVar("_Model", bound=Model)
_SAMPLE_PIXELS = 250_000
_LONGEST_SIGNAL, _LONGEST_SIDE = 2**13, 512  # Larger images are fitted to in crops.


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
    plan = Plan(
        model.stack,
        (shape[0] // (banks * depth), *shape[1:]),
        pixels.mean(axis=(0, 2)),
        spread,
        network,
    ).pyramid(options.windows)
    plan = replace(plan, rescaling=units / spread)
    inputs, sample = plan.standardize(values), images if stream and len(images) < enough else None
    pyramid = replace(
        cached(
            options,
            rng,
            (plan, layers, inputs),
            lambda: learn_pyramid(plan, plan.rescale(layers), inputs, rng),
        ),
        sample=sample,
        n_codes=math.prod(model.output_shape("codes", model.layout.image_shape)),
    )
    pyramid = pyramid.with_dictionary(model.stack, model.coding, model.channels)
    return replace(model, features=calibrate(pyramid, inputs, options.workers))
