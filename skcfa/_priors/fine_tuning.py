"""Fine-tuning the network on a kind of image."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from skcfa._inputs.batch import Batch
from skcfa._inputs.crops import crop_size
from skcfa._priors.factor_training import noisy_minibatches
from skcfa._priors.network import NetworkDenoiser
from skcfa._priors.statistics import FEWEST_IMAGES
from skcfa._priors.training import N_PARTS, DenoiserTrainer
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.types import Shape
from skcfa._runtime.workers import Workers

_PIXELS_PER_PART = 8000
_REACH = (16, 16)  # Crops are sized as if for a filter this large.
_MOST_EPOCHS = 40
# A short trial run measures how much there is to gain, which sets the learning rate.
_PROBE_STEPS = 15
_PROBE_RATE = 0.002
_RATE_PER_DECIBEL = 0.012
_RATES = (0.0005, 0.012)  # The least and the greatest learning rate.
_USUAL_STEPS = 1000
_MOST_BOOST = 3.0  # A shorter run has a higher learning rate, by up to this factor.


def _symmetries(batch: Batch, rng: RandomState) -> tuple[bool, bool]:
    """Tell whether the images are aligned, and if so whether their mirror images are like them."""
    shape = planar_shape(batch.typical_shape)
    if len(batch) < FEWEST_IMAGES or batch.ragged or crop_size(shape, _REACH) != shape[1:]:
        return False, False
    images = batch.crops(256, shape[1:], rng)
    images -= images.mean(axis=(2, 3), keepdims=True)
    mean = images.mean(axis=0)
    aligned = np.mean(mean**2) > (0.1 + 1 / len(images)) * np.mean(images**2)
    return bool(aligned), bool(np.sum(mean * mean[..., ::-1]) > 0.9 * np.sum(mean**2))


def network_to_tune(batch: Batch, rng: RandomState) -> NetworkDenoiser:
    """Return the pretrained network, set to use only the flips that suit these images."""
    upright, mirror = _symmetries(batch, rng)
    weights = NetworkDenoiser.pretrained().weights
    return NetworkDenoiser(weights, upright, "fine-tuned network", mirror)


def network_trainer(shape: Shape, values: float, steps: int) -> DenoiserTrainer:
    """Plan at most ``steps`` of fine-tuning, on images of a shape with ``values`` in all."""
    steps = min(steps, math.ceil(_MOST_EPOCHS * values / (N_PARTS * _PIXELS_PER_PART)))
    return DenoiserTrainer(
        "Fine-tuning the network", steps, _PIXELS_PER_PART / shape[0], _PROBE_RATE
    )


def fine_tune(
    batch: Batch, bounds: ValueRange, steps: int, workers: Workers, rng: RandomState
) -> NetworkDenoiser:
    """Return the pretrained network, trained on the batch for at most ``steps``."""
    network = network_to_tune(batch, rng)
    values = np.mean([math.prod(shape) for shape in batch.shapes]) * len(batch)
    trainer = network_trainer(planar_shape(batch.typical_shape), float(values), steps)
    examples = noisy_minibatches(batch, _REACH, trainer.pixels, bounds, rng, floor=0.0)
    if trainer.steps >= 4 * _PROBE_STEPS:
        # The less these images are like photographs, the more there is to gain, and to forget.
        unseen = [next(examples) for _ in range(4)]
        steps = trainer.steps - _PROBE_STEPS
        probed, _ = replace(trainer, steps=_PROBE_STEPS, label=None)(network, examples, workers)
        old, new = (np.mean([loss(one, None) for loss in unseen]) for one in (network, probed))
        rate = _RATE_PER_DECIBEL * 10 / math.log(10) * (old - new)
        rate = float(np.clip(rate * np.clip(_USUAL_STEPS / steps, 1, _MOST_BOOST), *_RATES))
        trainer = replace(trainer, steps=steps, rate=rate)
    return trainer(network, examples, workers)[0]
