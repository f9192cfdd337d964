"""Adapting the network to a kind of image, at the noise levels that the solver meets."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import RandomState

from skcfa._convolution.network import Network, Weights
from skcfa._learning.denoising import Examples, denoising_gradient, denoising_loss, direction
from skcfa._learning.muon import Muon
from skcfa._learning.statistics import FEWEST_IMAGES
from skcfa._learning.trial import Trial
from skcfa._model.network import NetworkRecovery
from skcfa._priors.network import NetworkPrior, View
from skcfa._priors.protocols import Channels
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers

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

    def denoiser(
        self, guide: Array, view: int, channels: Channels = "colours"
    ) -> Callable[[Array, Array], Array]:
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


@dataclass
class _Course:
    """Draws noisy examples, and descends on them."""

    samples: Samples
    recovery: NetworkRecovery
    levels: Array
    workers: Workers
    rng: RandomState

    def __post_init__(self) -> None:
        channels, h, w = planar_shape(self.samples.typical_shape)
        self._size = (h if h <= 1.5 * _CROP else _CROP, w if w <= 1.5 * _CROP else _CROP)
        self._count = max(_PIXELS_PER_PART // (channels * math.prod(self._size)), 1)
        self.upright, self._mirror = _symmetries(self.samples, self._size, self.rng)

    def draw(self) -> Examples:
        rng, clean = self.rng, self.samples.crops(self._count, self._size, self.rng)
        clean = clean[..., :: rng.choice([-1, 1])] if self._mirror else clean
        levels = rng.choice(self.levels, len(clean)) * np.exp(
            0.35 * rng.standard_normal(len(clean))
        )
        levels = levels.astype(np.float32)[:, None, None, None]
        noisy = clean + levels * rng.standard_normal(clean.shape).astype(np.float32)
        return Examples(clean, noisy, levels, View(noisy, rng.randint(16), self.upright))

    def descend(self, weights: Weights, steps: int, rate: float, label: str | None) -> Weights:
        muon, bounds = Muon(), self.recovery.bounds
        with self.workers.bar(label, steps, "step") as advance:
            for done in range(steps):
                network = Network(weights)
                calls = [(network, bounds, self.draw()) for _ in range(_PARTS)]
                gradient = direction(list(self.workers.map(denoising_gradient, calls, tuple)))
                pace = min((done + 1) / min(10, steps), 1 - done / steps)
                weights = muon.step(weights, gradient, rate * pace)
                advance(1)
        return weights


def adapt(
    recovery: NetworkRecovery, samples: Samples, trial: Trial, steps: int, rng: RandomState
) -> NetworkRecovery:
    """Train on the samples for at most ``steps``, and keep the result if the trial prefers it."""
    prior = recovery.prior
    assert isinstance(prior, NetworkPrior)
    listener = _Listener(prior)
    before = trial.judge(replace(recovery, prior=listener)(trial.data, trial.sensor).images)
    levels = np.maximum(np.concatenate(listener.levels), 0.003)
    course, weights = _Course(samples, recovery, levels, trial.workers, rng), prior.network.weights
    values = np.mean([math.prod(shape) for shape in samples.shapes]) * len(samples)
    steps = min(steps, math.ceil(_MOST_EPOCHS * values / (_PARTS * _PIXELS_PER_PART)))
    rate = _SCOUTING_RATE
    if steps >= 4 * _SCOUTING_STEPS:
        # The less these images are like photographs, the more there is to gain, and to forget.
        unseen, steps = [course.draw() for _ in range(4)], steps - _SCOUTING_STEPS
        scout = course.descend(weights, _SCOUTING_STEPS, rate, None)
        old, new = (
            np.mean([denoising_loss(Network(w), recovery.bounds, e) / len(e.clean) for e in unseen])
            for w in (weights, scout)
        )
        rate = float(np.clip(_RATE_PER_DECIBEL * 10 * np.log10(np.e) * (old - new), *_RATES))
    weights = course.descend(weights, steps, rate, "Adapting the network")
    halves = {name: values.astype(np.float16) for name, values in weights.items()}
    adapted = replace(recovery, prior=NetworkPrior(halves, course.upright))
    return adapted if trial.score(adapted) > before else recovery
