"""Training the factor model on images: clean ones, or recoveries that stand in for them."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.learning import non_negative
from skcfa._dictionary.stack import normalize
from skcfa._model.cache import cached
from skcfa._model.compressive import CompressiveModel
from skcfa._model.model import Model
from skcfa._model.options import Options
from skcfa._priors.factor_layers import first_weights
from skcfa._priors.factor_model import FactorPrior
from skcfa._priors.steps import Weights
from skcfa._priors.training import PARTS, DenoiserTrainer
from skcfa._runtime.crops import crop_size, minibatches, preview
from skcfa._runtime.geometry import image_deviation, planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array

_PIXELS_PER_ITERATION = 60_000
_LEAST_BATCH, _BATCH_PER_ROOT = 4000, 5.0  # Pixels in a step, and those over the root of the total.
_USUAL_WEIGHTS = 45_000
_FLOOR = 0.003  # Of the images' variance. Without it, the faintest noise would own the gradient.
# Of the noise, over the images' deviation: the least, the likeliest and the greatest.
_LOG_LEVELS = math.log(0.025), math.log(0.7), math.log(2.0)
_RATE, _MOMENTUM, _DECAY = 0.018, 0.95, 0.3


def first_factors(model: Model, rng: RandomState) -> FactorPrior:
    """Return an untrained factor model around the dictionary's first layer."""
    stride = (1, 4) if planar_shape(model.layout.image_shape)[1] == 1 else (2, 2)
    return FactorPrior(first_weights(normalize(model.stack.filters[0]), stride, rng), stride)


def train_factors(
    model: CompressiveModel,
    samples: Samples,
    options: Options,
    rng: RandomState,
    *,
    share: float,
    hold: bool,
) -> CompressiveModel:
    """Train on for a ``share`` of ``max_iter`` iterations. With ``hold`` the filters stay."""
    first = model.factors
    assert first
    shape, filters = planar_shape(samples.typical_shape), first.weights["filters0"]
    size, frames = crop_size(shape, filters.shape[-2:]), shape[0] // math.prod(filters.shape[:3:2])
    # An iteration goes once through data that are too few to fill it.
    pixels = np.mean([math.prod(planar_shape(s)[1:]) for s in samples.shapes]) * len(samples)
    iterations = math.ceil(share * options.max_iter)
    total = iterations * min(frames * pixels, _PIXELS_PER_ITERATION)
    batch = max(_BATCH_PER_ROOT * math.sqrt(total), _LEAST_BATCH)
    # A larger model needs a steadier gradient and a lower rate.
    relative_size = max(sum(values.size for values in first.weights.values()) / _USUAL_WEIGHTS, 1)
    count = options.batch_size or batch * relative_size**0.6 / (frames * math.prod(size))
    count, rate = max(round(count / PARTS), 1), _RATE / relative_size**0.2
    steps = math.ceil(total / batch)
    deviation = max(float(image_deviation(preview(samples, rng)).mean()), 1e-3)

    def levels(n: int) -> Array:
        return np.asarray(deviation * np.exp(rng.triangular(*_LOG_LEVELS, size=n)))

    def constrain(moved: Weights) -> Weights:
        own = filters if hold else moved["filters0"]
        return moved | {"filters0": non_negative(own) if options.positive_filters else own}

    def train() -> tuple[Weights, Array]:
        crops = minibatches(samples, count, size, rng)
        trainer = DenoiserTrainer(
            crops,
            levels,
            model.bounds,
            options.workers,
            rng,
            constrain,
            _MOMENTUM,
            _DECAY,
            _FLOOR * deviation**2,
        )
        trained, losses = trainer.descend(first, steps, rate, "Training the factor model")
        return trained.weights, losses

    key = first.weights, samples, model.bounds, steps, rate, count, hold, options.positive_filters
    weights, losses = cached(options, rng, key, train)
    means = [part.mean() for part in np.array_split(losses, min(iterations, steps))]
    model = replace(model, losses=np.append(model.losses, means))
    return model.with_factors(first.with_weights(weights))
