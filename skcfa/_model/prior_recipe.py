"""Training the factor model on images: clean ones, or recoveries that stand in for them."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.learning import non_negative
from skcfa._dictionary.stack import Stack, filter_dot, normalize
from skcfa._model.cache import cached
from skcfa._model.compressive import CompressiveModel
from skcfa._model.model import Layout, Progress
from skcfa._model.options import Options
from skcfa._priors.factor_layers import random_factors
from skcfa._priors.factor_model import FactorPrior
from skcfa._priors.steps import Weights
from skcfa._priors.training import DenoiserTrainer
from skcfa._runtime.crops import crop_size, preview
from skcfa._runtime.geometry import image_deviation, planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array

_PIXELS_PER_STEP, _USUAL_WEIGHTS = 4000, 45_000
_STEPS_PER_ITERATION = 16
# Of the noise, over the images' deviation: the least, the likeliest and the greatest.
_LOG_LEVELS = math.log(0.025), math.log(0.7), math.log(2.0)
_RATE = 0.015


def first_factors(
    layout: Layout, options: Options, given: Array | None, rng: RandomState
) -> FactorPrior:
    """Return a model to start from, with any ``given`` filters as its first layer's."""
    signals = planar_shape(layout.image_shape)[1] == 1
    shapes = options.architecture.shapes(layout, given)
    strides = ((1, 4) if signals else (2, 2), *options.architecture.pools(layout))
    weights = random_factors(shapes, strides, signals, rng)
    if given is not None:
        weights["filters0"] = normalize(given).astype(np.float32)
    return FactorPrior(weights, strides)


def stack_of(factors: FactorPrior, layout: Layout, options: Options, given: Array | None) -> Stack:
    """Return the filters of each layer, at norm 1 unless they were given."""
    layers = [factors.weights[f"filters{i}"].astype(float) for i in range(len(factors.strides))]
    first = normalize(layers[0]) if given is None else given
    for i in reversed(range(1, len(layers))):  # A filter's norm moves to the codes that use it.
        norms = np.sqrt(filter_dot(layers[i - 1], layers[i - 1]))
        layers[i] = normalize(layers[i] * norms.swapaxes(1, 2))
    corners = [np.zeros(layer.shape, int) for layer in layers[1:]]
    architecture, pools = options.architecture, list(factors.strides[:-1])
    stack = Stack([first, *layers[1:]], pools, corners, architecture.used, architecture.deep)
    return stack.astype(layout.dtype)


def train_factors(
    model: CompressiveModel,
    samples: Samples,
    options: Options,
    given: Array | None,
    rng: RandomState,
    share: float,
) -> CompressiveModel:
    """Train on for a ``share`` of ``max_iter`` iterations."""
    assert model.factors
    shape, filters = planar_shape(samples.typical_shape), model.factors.weights["filters0"]
    size, frames = crop_size(shape, filters.shape[-2:]), shape[0] // math.prod(filters.shape[:3:2])
    # A larger model needs a steadier gradient and a lower rate, and is worth sharing between cores.
    relative_size = max(
        sum(values.size for values in model.factors.weights.values()) / _USUAL_WEIGHTS, 1
    )
    parts, batch = (
        1 + (relative_size > 3),
        _PIXELS_PER_STEP * relative_size**0.6 / (frames * math.prod(size)),
    )
    count = max(round((options.batch_size or batch) / parts), 1)
    pixels = np.mean([math.prod(planar_shape(s)[1:]) for s in samples.shapes]) * len(samples)
    # An iteration goes about once through data that are too few to fill its steps.
    iterations = math.ceil(share * options.max_iter)
    steps = math.ceil(iterations * min(frames * pixels / _PIXELS_PER_STEP, _STEPS_PER_ITERATION))
    deviation = max(float(image_deviation(preview(samples, rng)).mean()), 1e-3)

    def levels(n: int) -> Array:
        return np.asarray(deviation * np.exp(rng.triangular(*_LOG_LEVELS, size=n)))

    # An upper layer's thresholds would silence it before it had learned anything.
    fixed = [f"thresholds of codes{layer}" for layer in range(1, len(model.factors.strides))]
    fixed += ["filters0"] * (given is not None)

    def constrain(old: Weights, moved: Weights) -> Weights:
        if options.positive_filters:
            moved |= {k: non_negative(v) for k, v in moved.items() if k.startswith("filters")}
        return moved | {name: old[name] for name in fixed}

    def crops() -> Array:
        return samples.crops(count, size, rng)

    trainer = DenoiserTrainer(crops, levels, model.bounds, options.workers, rng, parts, constrain)
    first, rate = model.factors, _RATE / relative_size**0.2
    # Layers above those in use still need filters, so all are trained before those alone are.
    stages = list(dict.fromkeys([first.strides, model.prior.strides]))

    def train() -> tuple[Weights, Array]:
        trained = first
        for strides in stages:
            plan = steps, rate, "Training the factor model"
            trained, losses = trainer.descend(replace(trained, strides=strides), *plan)
        return trained.weights, losses

    key = first.weights, stages, samples, model.bounds, steps, rate, count, fixed
    weights, losses = cached(options, rng, (*key, options.positive_filters), train)
    factors = first.with_weights(weights)
    history = np.append(
        model.progress.history,
        [part.mean() for part in np.array_split(losses, min(iterations, steps))],
    )
    stack = stack_of(factors, model.layout, options, given)
    return replace(model, factors=factors, stack=stack, progress=Progress(history=history))
