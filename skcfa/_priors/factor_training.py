"""How the factor model starts, and is trained."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.random import RandomState

from skcfa._priors.factor_layers import first_weights
from skcfa._priors.factor_model import FactorPrior
from skcfa._priors.losses import Minibatch, supervised_loss
from skcfa._priors.steps import Weights
from skcfa._priors.training import PARTS, DenoiserTrainer
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.crops import crop_size, draw_seed, minibatches, preview
from skcfa._runtime.geometry import image_deviation, planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array, Shape

_LEAST_BATCH, _BATCH_PER_ROOT = 4000, 5.0  # Pixels in a step, and those over the root of the total.
_USUAL_WEIGHTS = 45_000
_FLOOR = 0.003  # Of the images' variance. Without it, the faintest noise would own the gradient.
# Of the noise, over the images' deviation: the least, the likeliest and the greatest.
_LOG_LEVELS = math.log(0.025), math.log(0.7), math.log(2.0)
_RATE, _MOMENTUM, _DECAY = 0.018, 0.95, 0.3


def first_factors(filters: Array, shape: Shape, rng: RandomState) -> FactorPrior:
    """Return an untrained factor model around filters of norm 1, for images of a shape."""
    stride = (1, 4) if shape[1] == 1 else (2, 2)
    return FactorPrior(first_weights(filters, stride, rng), stride)


def factor_trainer(
    prior: FactorPrior,
    shape: Shape,
    iterations: int,
    pixels: float,
    most: float,
    allowed: Callable[[Array], Array],
) -> DenoiserTrainer:
    """Return a trainer for some iterations.

    Parameters
    ----------
    prior : FactorPrior
        Its size sets the rate and the minibatches.
    shape : tuple of int
        That of an image.
    iterations : int
        Each visits so many ``pixels``, in every frame of a volume, but at ``most`` so many in all.
    allowed : callable
        Returns the filters that are allowed, given the moved ones.
    """
    frames = shape[0] // math.prod(prior.weights["filters0"].shape[:3:2])
    total = iterations * min(frames * pixels, most)
    batch = max(_BATCH_PER_ROOT * math.sqrt(total), _LEAST_BATCH)
    # A larger model needs a steadier gradient and a lower rate.
    size = max(sum(values.size for values in prior.weights.values()) / _USUAL_WEIGHTS, 1)

    def constrain(moved: Weights) -> Weights:
        return moved | {"filters0": allowed(moved["filters0"])}

    plan = math.ceil(total / batch), batch * size**0.6 / (frames * PARTS), _RATE / size**0.2
    return DenoiserTrainer("Training the factor model", *plan, _MOMENTUM, _DECAY, constrain)


def minibatches_of(
    samples: Samples,
    filter_size: tuple[int, ...],
    pixels: float,
    bounds: ValueRange,
    rng: RandomState,
    floor: float = _FLOOR,
) -> Iterator[Minibatch]:
    """Return minibatches of about so many pixels, which are the same whatever the sensing."""
    size = crop_size(planar_shape(samples.typical_shape), filter_size)
    deviation = max(float(image_deviation(preview(samples, rng)).mean()), 1e-3)
    crops = minibatches(samples, max(round(pixels / math.prod(size)), 1), size, rng)

    def noisy_copy(clean: Array) -> Minibatch:
        levels = deviation * np.exp(rng.triangular(*_LOG_LEVELS, size=(len(clean), 1, 1, 1)))
        noise = levels.astype(np.float32), draw_seed(rng)
        return partial(supervised_loss, clean, *noise, bounds, floor * deviation**2)

    return map(noisy_copy, crops)
