"""Fine-tuning the network on a kind of image."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from skcfa._priors.factor_training import minibatches_of
from skcfa._priors.network import NetworkPrior
from skcfa._priors.statistics import FEWEST_IMAGES
from skcfa._priors.training import PARTS, DenoiserTrainer
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.crops import crop_size
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Shape
from skcfa._runtime.workers import Workers

_PIXELS_PER_PART = 8000
_REACH = (16, 16)  # The network's, as that of a filter: it sets the size of the crops.
_MOST_EPOCHS = 40
_PROBE_STEPS, _PROBE_RATE = 15, 0.002
_RATES = (0.0005, 0.012)
_RATE_PER_DECIBEL = 0.012
_USUAL_STEPS, _MOST_HASTE = 1000, 3.0  # A shorter run takes bolder steps, by up to this factor.


def _symmetries(samples: Samples, rng: RandomState) -> tuple[bool, bool]:
    """Tell whether the images are aligned, and if so whether their mirror images are like them."""
    shape = planar_shape(samples.typical_shape)
    if len(samples) < FEWEST_IMAGES or samples.ragged or crop_size(shape, _REACH) != shape[1:]:
        return False, False
    images = samples.crops(256, shape[1:], rng)
    images -= images.mean(axis=(2, 3), keepdims=True)
    mean = images.mean(axis=0)
    aligned = np.mean(mean**2) > (0.1 + 1 / len(images)) * np.mean(images**2)
    return bool(aligned), bool(np.sum(mean * mean[..., ::-1]) > 0.9 * np.sum(mean**2))


def network_to_tune(samples: Samples, rng: RandomState) -> NetworkPrior:
    """Return the pretrained network, as it is to see such images."""
    upright, mirror = _symmetries(samples, rng)
    weights = NetworkPrior.pretrained().weights
    return NetworkPrior(weights, upright, "fine-tuned network", mirror)


def network_trainer(shape: Shape, values: float, steps: int) -> DenoiserTrainer:
    """Return a trainer of at most ``steps``, for images of a shape with so many values in all."""
    steps = min(steps, math.ceil(_MOST_EPOCHS * values / (PARTS * _PIXELS_PER_PART)))
    return DenoiserTrainer(
        "Fine-tuning the network", steps, _PIXELS_PER_PART / shape[0], _PROBE_RATE
    )


def fine_tune(
    samples: Samples, bounds: ValueRange, steps: int, workers: Workers, rng: RandomState
) -> NetworkPrior:
    """Return the pretrained network, trained on the samples for at most ``steps``."""
    prior = network_to_tune(samples, rng)
    values = np.mean([math.prod(shape) for shape in samples.shapes]) * len(samples)
    trainer = network_trainer(planar_shape(samples.typical_shape), float(values), steps)
    examples = minibatches_of(samples, _REACH, trainer.pixels, bounds, rng, floor=0.0)
    if trainer.steps >= 4 * _PROBE_STEPS:
        # The less these images are like photographs, the more there is to gain, and to forget.
        unseen, steps = [next(examples) for _ in range(4)], trainer.steps - _PROBE_STEPS
        probed, _ = replace(trainer, steps=_PROBE_STEPS, label="")(prior, examples, workers)
        old, new = (np.mean([loss(one, None) for loss in unseen]) for one in (prior, probed))
        rate = _RATE_PER_DECIBEL * 10 * np.log10(np.e) * (old - new)
        rate = float(np.clip(rate * np.clip(_USUAL_STEPS / steps, 1, _MOST_HASTE), *_RATES))
        trainer = replace(trainer, steps=steps, rate=rate)
    return trainer(prior, examples, workers)[0]
