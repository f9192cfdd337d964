"""Adapting the network to a kind of image, at the noise levels that the solver meets."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import RandomState

from skcfa._learning.denoising import Course, denoising_loss
from skcfa._learning.statistics import FEWEST_IMAGES
from skcfa._learning.trial import Trial
from skcfa._model.denoising import DenoiserRecovery
from skcfa._priors.network import NetworkPrior
from skcfa._priors.protocols import Channels, Denoiser
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array

_PIXELS_PER_PART = 8000
_PARTS = 2  # Of a step, whatever the number of cores.
_CROP = 64
_MOST_EPOCHS = 40
_SCOUTING_STEPS, _SCOUTING_RATE = 15, 0.002
_RATES = (0.0005, 0.008)
_RATE_PER_DECIBEL = 0.012


@dataclass
class _Listener:
    """A prior that notes the levels at which it is used."""

    prior: NetworkPrior
    levels: list[Array] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.prior.name

    def denoiser(self, guide: Array, view: int, channels: Channels = "colours") -> Denoiser:
        def denoise(images: Array, levels: Array) -> Array:
            self.levels.append(np.quantile(levels, [0.1, 0.3, 0.5, 0.7, 0.9]))
            return self.prior.denoiser(guide, view, channels)(images, levels)

        return denoise


def _symmetries(samples: Samples, size: tuple[int, int], rng: RandomState) -> tuple[bool, bool]:
    """Tell whether the images are aligned, and if so whether their mirror images are like them."""
    if (
        len(samples) < FEWEST_IMAGES
        or samples.ragged
        or size != planar_shape(samples.shapes[0])[1:]
    ):
        return False, False
    images = samples.crops(256, size, rng)
    images -= images.mean(axis=(2, 3), keepdims=True)
    mean = images.mean(axis=0)
    aligned = np.mean(mean**2) > (0.1 + 1 / len(images)) * np.mean(images**2)
    return bool(aligned), bool(np.sum(mean * mean[..., ::-1]) > 0.9 * np.sum(mean**2))


def adapt(
    recovery: DenoiserRecovery, samples: Samples, trial: Trial, steps: int, rng: RandomState
) -> NetworkPrior:
    """Return a recovery's network, trained on the samples for at most ``steps``."""
    assert isinstance(recovery.prior, NetworkPrior)
    listener = _Listener(recovery.prior)
    replace(recovery, prior=listener)(trial.data, trial.sensor)
    heard = np.maximum(np.concatenate(listener.levels), 0.003)
    channels, h, w = planar_shape(samples.typical_shape)
    size = (h if h <= 1.5 * _CROP else _CROP, w if w <= 1.5 * _CROP else _CROP)
    count = max(_PIXELS_PER_PART // (channels * math.prod(size)), 1)
    upright, mirror = _symmetries(samples, size, rng)

    def crops() -> Array:
        return samples.crops(count, size, rng)[..., :: rng.choice([-1, 1]) if mirror else 1]

    def levels(n: int) -> Array:
        return np.asarray(rng.choice(heard, n) * np.exp(0.35 * rng.standard_normal(n)))

    course = Course(crops, levels, recovery.bounds, trial.workers, rng, _PARTS)
    prior = NetworkPrior(recovery.prior.network.weights, upright)
    values = np.mean([math.prod(shape) for shape in samples.shapes]) * len(samples)
    steps = min(steps, math.ceil(_MOST_EPOCHS * values / (_PARTS * _PIXELS_PER_PART)))
    rate = _SCOUTING_RATE
    if steps >= 4 * _SCOUTING_STEPS:
        # The less these images are like photographs, the more there is to gain, and to forget.
        unseen, steps = [course.draw(prior) for _ in range(4)], steps - _SCOUTING_STEPS
        scout, _ = course.descend(prior, _SCOUTING_STEPS, rate, None)
        old, new = (
            np.mean([denoising_loss(one.network, course.bounds, e) / len(e.clean) for e in unseen])
            for one in (prior, scout)
        )
        rate = float(np.clip(_RATE_PER_DECIBEL * 10 * np.log10(np.e) * (old - new), *_RATES))
    prior, _ = course.descend(prior, steps, rate, "Adapting the network")
    return prior.with_weights({name: v.astype(np.float16) for name, v in prior.weights.items()})
