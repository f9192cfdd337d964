"""Choosing a recovery: each candidate recovers some held-out data, and the best is kept."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.admm import Solution
from skcfa._kernels.matrix import DENSE_LIMIT
from skcfa._priors.protocols import GaussianPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.statistics import (
    FEWEST_IMAGES,
    STATISTICS_VALUES,
    Kind,
    Statistics,
    kinds_of_statistics,
    split_off,
)
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.held_out import HeldOut, improves
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.protocol import Recovery
from skcfa._runtime.geometry import decibels, planar_shape, to_rows
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa._supervised.decoder import Decoded
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import PerImage
from skcfa.sensing._sensor import Sensor

_CAP = 55.0  # dB. Past it an image is as good as exact, and should not outvote the others.
_VALIDATION_PIXELS = 60_000
_BATCH_VALUES = 40_000
_BLENDS = np.linspace(0, 1, 11)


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
        self.held = None if truth is not None else HeldOut(data, sensor)
        if self.held:
            self.data, self.sensor = self.held.data, self.held.sensor

    def run(self, recovery: Recovery) -> Solution:
        """Recover the images."""
        return recover_all(recovery, self.data, self.sensor, self.workers)

    def errors(self, images: Array) -> Array:
        """Return the errors by which recovered images are judged."""
        return self.held.missed(images) if self.held else np.asarray(images - self.truth)

    def score(self, images: Array) -> float:
        """Return the images' mean score, in dB."""
        return float(decibels(self.errors(images), _CAP).mean())

    def prefers(self, new: Array, old: Array) -> bool:
        """Tell whether new images are better than old ones: without the truth, beyond chance."""
        if self.truth is not None or self.score(new) > _CAP - 2:
            return self.score(new) >= self.score(old)
        after, before = self.errors(new) ** 2, self.errors(old) ** 2
        sizes = np.mean(before + after, axis=1, keepdims=True) + 1e-6  # Each image counts alike.
        return bool(improves(*(np.reshape(e / sizes, (1, -1)) for e in (after, before)))[0])

    def best_gaussian(
        self, gaussians: Sequence[GaussianPrior], bounds: ValueRange = ValueRange()
    ) -> GaussianPrior:
        """Return the model whose own estimates, within the bounds, are best."""
        found = self.workers.map(_estimate, gaussians, lambda one: (one, self.data, self.sensor))
        return gaussians[int(np.argmax([self.score(bounds.project(images)) for images in found]))]


class Candidate(NamedTuple):
    """A recovery, and what it made of a validation set."""

    recovery: DenoiserRecovery
    solution: Solution


def evaluate(recovery: DenoiserRecovery, validation: ValidationSet) -> Candidate:
    """Run a recovery, and give it the share of its Gaussian's estimate that does best."""
    solution = validation.run(recovery := replace(recovery, blend=0.0))
    if recovery.gaussian is None:
        return Candidate(recovery, solution)
    first = recovery.gaussian.estimate(validation.data, validation.sensor)
    mixes = (replace(recovery, blend=float(blend)) for blend in _BLENDS)
    candidates = (Candidate(mix, mix.blended(solution, first, validation.sensor)) for mix in mixes)
    return max(candidates, key=lambda candidate: validation.score(candidate.solution.images))


def choose(candidates: Iterable[Candidate], validation: ValidationSet) -> Candidate:
    """Return the best. A tie goes to the later, and a matter of chance to the earlier."""

    def better(old: Candidate, new: Candidate) -> Candidate:
        return new if validation.prefers(new.solution.images, old.solution.images) else old

    return reduce(better, candidates)


@dataclass
class Simulation:
    """Clean training images, a camera to measure them with, and some of them held out."""

    samples: Samples
    camera: Camera
    per_image_sensing: PerImage  # A sensing for each image, in place of the camera's.
    noise: float  # Of the user's measurements of images in our units.
    workers: Workers
    rng: RandomState
    unseen: Array | None = None  # The images to hold out, if something was trained on the others.

    def __post_init__(self) -> None:
        samples, n = self.samples, len(self.samples)
        #: The shape that validation runs at: that of the images, or of crops where the sensing
        #: allows.
        self.image_shape = self.camera.validation_shape()
        self._shape = planar_shape(self.image_shape)
        self._whole = not samples.ragged and self._shape == planar_shape(samples.shapes[0])
        size = math.prod(self._shape)
        count = validation_size(size // self._shape[0])
        self._may_be_aligned = self._whole and size <= DENSE_LIMIT and n >= FEWEST_IMAGES
        self._used = np.sort(self.rng.permutation(n)[: max(STATISTICS_VALUES // size, count)])
        self._rest, held = (
            self._used[i] for i in split_off(len(self._used), min(2 * count, len(self._used) // 4))
        )
        if self.unseen is not None:
            self._rest, held = np.setdiff1d(self._used, self.unseen), self.unseen
        self._held, pool = held, held if len(held) else self._used
        chosen = pool[np.linspace(0, len(pool) - 1, min(count, len(pool))).astype(int)]
        #: The images that the validation leaves to train on: all of them, if they are very few.
        self.training = samples.subset(np.setdiff1d(np.arange(n), held)) if len(held) else samples
        sensing = self.per_image_sensing and [self.per_image_sensing[i] for i in chosen]
        self.validation = self._validation_set(self._truth(chosen, count), sensing)
        self._kind: Kind | None = None

    def _truth(self, chosen: Array, count: int) -> Array:
        """Return some images, or crops of them; of others, if none is as large as a validation
        set's."""
        if self._whole:
            return self.samples.images(chosen)
        some = self.samples.subset(chosen)
        large = np.greater_equal([planar_shape(shape) for shape in some.shapes], self._shape)
        source = some if large.all(axis=1).any() else self.samples
        return source.crops(count, self._shape[1:], self.rng)

    def _validation_set(self, truth: Array, sensing: PerImage) -> ValidationSet:
        rows = self.camera.measure(to_rows(truth).astype(np.float64), self.image_shape, sensing)
        if self.noise:  # It has its own stream, so that training does not depend on it.
            rows = rows + RandomState([self.camera.seed, 2]).randn(*rows.shape) * self.noise
        return ValidationSet(
            *self.camera.observe(rows, self.image_shape, sensing), truth, self.workers
        )

    def choose_gaussian(self) -> GaussianPrior:
        """Return the model whose estimate is best. It has seen none of the validation set's
        images."""
        kinds: dict[GaussianPrior, Kind | None] = {Stationary(): None}
        if self._may_be_aligned:
            statistics = Statistics(self.samples.images(self._rest), self.rng)
            kinds |= {statistics.fit(kind): kind for kind in kinds_of_statistics(self._shape)}
        best = self.validation.best_gaussian(list(kinds))
        self._kind = kinds[best]
        return best

    def refit(self, chosen: GaussianPrior) -> GaussianPrior:
        """Return the chosen model, now of the held-out images too if they count."""
        if isinstance(chosen, Decoded):
            return replace(chosen, gaussian=self.refit(chosen.gaussian))
        if self._kind is None or len(self._held) < 0.05 * len(self._used):
            return chosen
        return Statistics(self.samples.images(self._used), self.rng).fit(self._kind)
