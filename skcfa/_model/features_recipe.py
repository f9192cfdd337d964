"""Learning the features of a Model."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.random import RandomState

from skcfa._features.learning import calibrate, learn_bank, plan_pyramid
from skcfa._features.pyramid import Pyramid, Scales
from skcfa._model.cache import cached
from skcfa._model.model import Model
from skcfa._model.options import Options
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples

_Model = TypeVar("_Model", bound=Model)
_SAMPLE_PIXELS = 250_000


@one_blas_thread()
def learn_features(model: _Model, samples: Samples, options: Options, stream: bool) -> _Model:
    """Return the model with features of images in its units. Those of a ``stream`` are learned
    anew with each batch until they have seen enough, and then stay."""
    seen = getattr(model.features, "sample", None)
    if model.features is not None and seen is None:
        return model
    rng, shape = RandomState([model.seed, 1]), planar_shape(model.layout.image_shape)
    enough = int(np.clip(_SAMPLE_PIXELS // math.prod(shape[1:]), 8, 256))
    images = samples.crops(min(enough, len(samples)), shape[1:], rng)
    images = images if seen is None else np.concatenate([seen, images])
    values, (banks, _, depth) = model.units.restore(images), model.stack.filters[0].shape[:3]
    pixels = values.reshape(-1, banks * depth, math.prod(shape[1:]))
    spread = pixels.std(axis=(0, 2))
    spread = np.where(spread > 1e-6 * model.units.scale, spread, model.units.scale)
    shapes = options.architecture.shapes(model.layout, model.stack.filters[0])
    pools = options.architecture.pools(model.layout)
    plan = plan_pyramid(shape, shapes, pools, model.stack.used, pixels.mean(axis=(0, 2)), spread)
    sample = images if stream and len(images) < enough else None

    def learn() -> Pyramid:
        inputs, learned = plan.standardize(values), []
        scales = Scales(inputs, plan.pools)
        for bank in plan.banks:
            learned.append(learn_bank(bank, scales, rng.randint(2**31 - 1)))
            if plan.pools and (bank.layer or len(learned) == 1):
                scales.respond(learned[-1])
        pyramid = replace(plan, banks=tuple(learned), sample=sample)
        return calibrate(pyramid, inputs, options.workers)

    return replace(model, features=cached(options, rng, (plan, values, sample), learn))
