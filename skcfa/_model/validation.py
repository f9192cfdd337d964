"""Judging a recovery on images, or on measurements, that were held out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._priors.protocols import Channels, Denoiser, DenoiserPrior, GaussianPrior
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.protocol import Recovery
from skcfa._runtime.geometry import decibels
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._subsets import SomeRows, hold_out

_CAP = 55.0  # dB. Past it an image is as good as exact, and should not outvote the others.
_VALIDATION_PIXELS = 60_000
_CONFIDENCE = 1.5  # Standard errors by which held-out measurements must be predicted better.
_BATCH_VALUES = 40_000


def validation_size(pixels: int) -> int:
    """Return how many images of this many pixels make a validation set."""
    return int(np.clip(_VALIDATION_PIXELS // pixels, 1, 48))


def _estimate(gaussian: GaussianPrior, data: Array, sensor: Sensor) -> Array:
    return gaussian.estimate(data, sensor)


def recover_all(recovery: Recovery, data: Array, sensor: Sensor, workers: Workers) -> Solution:
    """Recover some images, in batches."""
    batches = workers.split(len(data), max(_BATCH_VALUES // math.prod(sensor.shape), 1))
    return Solution.join(workers.map(recovery, batches, lambda b: (data[b], sensor.take(b))))


class ValidationSet:
    """Measurements to recover from, and a way of judging the result.

    It is judged against ``truth``, or without one by how it predicts a tenth of the measurements,
    which it was not given.
    """

    def __init__(self, data: Array, sensor: Sensor, truth: Array | None, workers: Workers) -> None:
        self.data, self.sensor, self.truth, self.workers = data, sensor, truth, workers
        self.whole = sensor
        if truth is None:
            kept, held = hold_out(sensor)
            self.data, self.sensor = data.take(kept, axis=1), SomeRows(sensor, kept)
            self._held, self._kept = (SomeRows(sensor, held), data.take(held, axis=1)), kept

    def completed(self, images: Array, noise: float | Array) -> Array:
        """Return the ``whole`` sensor's data, with those of images plus noise where held out."""
        data = self.whole.forward(images)
        data += noise * np.random.RandomState(0).standard_normal(data.shape)
        data[:, self._kept] = self.data
        return data

    def run(self, recovery: Recovery) -> Solution:
        """Recover the images."""
        return recover_all(recovery, self.data, self.sensor, self.workers)

    def errors(self, images: Array) -> Array:
        """Return the errors by which recovered images are judged."""
        if self.truth is not None:
            return np.asarray(images - self.truth)
        sensor, data = self._held
        return np.asarray(sensor.forward(images) - data)

    def score(self, images: Array) -> float:
        """Return the images' mean score, in dB."""
        return float(decibels(self.errors(images), _CAP).mean())

    def prefers(self, new: Array, old: Array) -> bool:
        """Tell whether new images are better than old ones: without the truth, beyond chance."""
        if self.truth is not None or self.score(new) > _CAP - 2:
            return self.score(new) >= self.score(old)
        after, before = self.errors(new) ** 2, self.errors(old) ** 2
        gains = (before - after) / (np.mean(before + after, axis=1, keepdims=True) + 1e-6)
        return bool(gains.mean() > _CONFIDENCE * gains.std() / math.sqrt(gains.size))

    def best_gaussian(
        self, gaussians: Sequence[GaussianPrior], bounds: ValueRange = ValueRange()
    ) -> GaussianPrior:
        """Return the model whose own estimates, within the bounds, are best."""
        found = self.workers.map(_estimate, gaussians, lambda one: (one, self.data, self.sensor))
        return gaussians[int(np.argmax([self.score(bounds.project(images)) for images in found]))]


@dataclass
class _LevelRecorder:
    """A prior that notes the levels at which it is used."""

    prior: DenoiserPrior
    levels: list[Array] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.prior.name

    def denoiser(self, guide: Array, view: int, channels: Channels = "colours") -> Denoiser:
        def denoise(images: Array, levels: Array) -> Array:
            self.levels.append(np.quantile(levels, [0.1, 0.3, 0.5, 0.7, 0.9]))
            return self.prior.denoiser(guide, view, channels)(images, levels)

        return denoise


def levels_met(recovery: DenoiserRecovery, validation: ValidationSet) -> Array:
    """Return a sample of the noise levels at which a recovery calls its denoiser."""
    recorder = _LevelRecorder(recovery.prior)
    replace(recovery, prior=recorder)(validation.data, validation.sensor)
    return np.asarray(np.maximum(np.concatenate(recorder.levels), 0.003))
