"""Choosing a recovery: each candidate recovers some held-out data, and the best is kept."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.admm import Solution
from skcfa._priors.protocols import GaussianPrior
from skcfa._priors.statistics import split_off
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.held_out import HeldOut, improves
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.protocol import Recovery
from skcfa._runtime.geometry import decibels, planar_shape, to_rows
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import PerImage
from skcfa.sensing._sensor import Sensor

_CAP = 55.0  # dB. Past it an image is as good as exact, and should not outvote the others.
_SIMULATED_PIXELS, _MOST_SIMULATED = 60_000, 48
_BATCH_VALUES = 40_000
_BLENDS = np.linspace(0, 1, 11)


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


def simulate(
    samples: Samples,
    camera: Camera,
    per_image: PerImage,
    noise: float,
    workers: Workers,
    rng: RandomState,
    held: Array | None = None,
) -> tuple[Samples, ValidationSet]:
    """Return the images to train on, and the measurements of others; if very few, of the same.

    The ``camera``, or a sensing ``per_image``, measures them with ``noise``, in crops if it can.
    ``held`` names the images to hold out, if something has been trained on the others.
    """
    n, shape = len(samples), planar_shape(image_shape := camera.validation_shape())
    count = int(np.clip(_SIMULATED_PIXELS // math.prod(shape[1:]), 1, _MOST_SIMULATED))
    held = split_off(n, min(2 * count, n // 4))[1] if held is None else held
    pool = held if len(held) else np.arange(n)
    chosen = pool[np.linspace(0, len(pool) - 1, min(count, len(pool))).astype(int)]
    if samples.all_have(shape):
        truth = samples.images(chosen)
    else:  # Of other images, if none of those is large enough.
        some = samples.subset(chosen)
        large = np.greater_equal([planar_shape(s) for s in some.shapes], shape).all(axis=1)
        truth = (some if large.any() else samples).crops(count, shape[1:], rng)
    problem = image_shape, per_image and [per_image[i] for i in chosen]
    rows = camera.measure(to_rows(truth).astype(np.float64), *problem)
    # The noise has its own stream, so that training does not depend on it.
    rows = rows + noise * RandomState([camera.seed, 2]).randn(*rows.shape)
    validation = ValidationSet(*camera.observe(rows, *problem), truth, workers)
    return samples.subset(np.setdiff1d(np.arange(n), held)) if len(held) else samples, validation
