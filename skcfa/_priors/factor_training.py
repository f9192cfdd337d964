"""How the factor model starts, and is trained."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.random import RandomState

from skcfa._inputs.batch import Batch
from skcfa._inputs.crops import crop_size, draw_seed, minibatches, preview
from skcfa._priors.factor_layers import first_weights
from skcfa._priors.factor_model import FactorDenoiser
from skcfa._priors.losses import Minibatch, supervised_loss
from skcfa._priors.training import N_PARTS, DenoiserTrainer
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import image_std, planar_shape
from skcfa._runtime.types import Array, Shape

_LEAST_BATCH = 4000  # The fewest pixels in a step.
_BATCH_PER_ROOT = 5.0  # The pixels in a step, over the square root of those in the whole training.
_USUAL_WEIGHTS = 45_000
# A share of the images' variance that is added to each squared error. Without it, the examples with
# the faintest noise would dominate the gradient.
_FLOOR = 0.003
# The logs of the least, the likeliest and the greatest noise, over the images' standard deviation.
_LOG_LEVELS = math.log(0.025), math.log(0.7), math.log(2.0)
_RATE = 0.018
_MOMENTUM = 0.95
_DECAY = 0.3


def first_factors(filters: Array, shape: Shape, rng: RandomState) -> FactorDenoiser:
    """Return an untrained factor model around filters of norm 1, for images of a shape."""
    stride = (1, 4) if shape[1] == 1 else (2, 2)
    return FactorDenoiser(first_weights(filters, stride, rng), stride)


def factor_trainer(
    denoiser: FactorDenoiser,
    shape: Shape,
    *,
    iterations: int,
    pixels: float,
    most_pixels: float,
    project_filters: Callable[[Array], Array],
) -> DenoiserTrainer:
    """Plan a training of the factor model.

    Parameters
    ----------
    denoiser : FactorDenoiser
        Its number of weights sets the learning rate and the size of the minibatches.
    shape : tuple of int
        The planar shape of an image.
    iterations : int
        The length of the training, as ``max_iter`` counts it.
    pixels : float
        The number of pixels that an iteration visits in each frame.
    most_pixels : float
        The most that it visits in all the frames together.
    project_filters : callable
        Returns the nearest filters that satisfy the user's constraints.
    """
    banks, _, depth = denoiser.weights["filters0"].shape[:3]
    frames = shape[0] // (banks * depth)
    total = iterations * min(frames * pixels, most_pixels)
    per_step = max(_BATCH_PER_ROOT * math.sqrt(total), _LEAST_BATCH)
    # A larger model needs a steadier gradient and a lower rate.
    size = max(sum(values.size for values in denoiser.weights.values()) / _USUAL_WEIGHTS, 1)
    return DenoiserTrainer(
        "Training the factor model",
        steps=math.ceil(total / per_step),
        pixels=per_step * size**0.6 / (frames * N_PARTS),
        rate=_RATE / size**0.2,
        momentum=_MOMENTUM,
        decay=_DECAY,
        project=lambda weights: weights | {"filters0": project_filters(weights["filters0"])},
    )


def noisy_minibatches(
    batch: Batch,
    filter_size: tuple[int, ...],
    pixels: float,
    bounds: ValueRange,
    rng: RandomState,
    floor: float = _FLOOR,
) -> Iterator[Minibatch]:
    """Return an endless stream of minibatches: random crops of the images, with noise added.

    The crops suit filters of ``filter_size``, and a minibatch has about ``pixels`` of them.
    ``bounds`` and ``floor`` are as in ``supervised_loss``. Nothing here depends on the sensing.
    """
    size = crop_size(planar_shape(batch.typical_shape), filter_size)
    std = max(float(image_std(preview(batch, rng)).mean()), 1e-3)
    crops = minibatches(batch, max(round(pixels / math.prod(size)), 1), size, rng)

    def noisy_copy(clean: Array) -> Minibatch:
        levels = std * np.exp(rng.triangular(*_LOG_LEVELS, size=(len(clean), 1, 1, 1)))
        seed = draw_seed(rng)
        return partial(
            supervised_loss, clean, levels.astype(np.float32), seed, bounds, floor * std**2
        )

    return map(noisy_copy, crops)
