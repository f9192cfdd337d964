"""Choosing a prior: each one recovers some held-out data, and the best is kept."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from skcfa._inputs.batch import Batch
from skcfa._noise.held_out import HeldOut, improves
from skcfa._noise.model import NoiseModel
from skcfa._priors.protocols import GaussianPrior
from skcfa._priors.statistics import split_off
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.measurements import Measurements
from skcfa._recovery.plug_and_play import Prior, change_to_blend, plug_and_play
from skcfa._recovery.solution import Problem, Solution, Solver
from skcfa._runtime.geometry import decibels, planar_shape, to_rows
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa.sensing._base import Sensing
from skcfa.sensing._sensor import Sensor

_CAP = 55.0  # dB. Beyond this an image is as good as exact, and should not outweigh the others.
_SIMULATED_PIXELS = 60_000
_MOST_SIMULATED = 48
_BATCH_VALUES = 40_000
_BLENDS = np.linspace(0, 1, 11)


class Trial(NamedTuple):
    """A prior, and its recovery of a validation set."""

    prior: Prior
    solution: Solution


class ValidationSet:
    """Measurements to recover from, and a way of judging the result.

    Parameters
    ----------
    data, sensor
        Whitened measurements, and their sensing.
    truth : ndarray of shape (n, channels, h, w) or None
        The true images. Without them, a tenth of the measurements is held out, and a recovery is
        judged by how well it predicts those.
    noise : NoiseModel
        The noise model of these measurements, from ``estimate_noise``.
    bounds : ValueRange
        The range of the pixels.
    workers : Workers
        Where the recoveries run.
    """

    def __init__(
        self,
        data: Array,
        sensor: Sensor,
        *,
        truth: Array | None,
        noise: NoiseModel,
        bounds: ValueRange,
        workers: Workers,
    ) -> None:
        self.held = HeldOut(data, sensor) if truth is None else None
        self.data = self.held.data if self.held else data
        self.sensor = self.held.sensor if self.held else sensor
        self.truth = truth
        self.noise = noise
        self.bounds = bounds
        self.workers = workers

    def solver(self, prior: Prior) -> Solver:
        """Return the solver that recovers with a prior, within the bounds."""
        return partial(plug_and_play, prior=prior, bounds=self.bounds)

    def recover(self, solve: Solver, others: Problem | None = None) -> Solution:
        """Recover the images in parallel, or ``others`` of their kind."""
        data, sensor, noise = others or (self.data, self.sensor, self.noise)
        parts = self.workers.split(len(data), max(_BATCH_VALUES // math.prod(sensor.shape), 1))
        return Solution.join(
            self.workers.map(solve, parts, lambda i: (data[i], sensor.take(i), noise.take(i)))
        )

    def errors(self, images: Array) -> Array:
        """Return the errors by which recovered images are judged."""
        return self.held.residual(images) if self.held else np.asarray(images - self.truth)

    def score(self, images: Array) -> float:
        """Return the mean PSNR of those errors, in dB."""
        return float(decibels(self.errors(images), _CAP).mean())

    def prefers(self, new: Array, old: Array) -> bool:
        """Tell whether new images match old ones or, without the truth, clearly beat them."""
        if self.truth is not None or self.score(new) > _CAP - 2:
            return self.score(new) >= self.score(old)
        after = self.errors(new) ** 2
        before = self.errors(old) ** 2
        sizes = np.mean(before + after, axis=1, keepdims=True) + 1e-6  # Each image counts alike.
        return bool(improves((after / sizes).reshape(1, -1), (before / sizes).reshape(1, -1))[0])

    def evaluate(self, prior: Prior) -> Trial:
        """Recover the images with a prior, and give it the ``blend`` that does best."""
        prior = replace(prior, blend=0.0)
        solution = self.recover(self.solver(prior))
        if prior.gaussian is None:
            return Trial(prior, solution)
        estimate = self.bounds.project(prior.gaussian.estimate(self.data, self.sensor))
        change = change_to_blend(solution, prior.gaussian, estimate, self.sensor, self.noise)

        def blended(blend: float) -> Trial:
            images = self.bounds.project(solution.images + blend * change)
            return Trial(replace(prior, blend=blend), solution._replace(images=images))

        trials = map(blended, _BLENDS.tolist())
        return max(trials, key=lambda trial: self.score(trial.solution.images))

    def choose(self, trials: Iterable[Trial]) -> Trial:
        """Keep the earlier trial unless this set ``prefers`` a later one."""

        def better(old: Trial, new: Trial) -> Trial:
            return new if self.prefers(new.solution.images, old.solution.images) else old

        return reduce(better, trials)

    def best_gaussian(
        self, gaussians: Sequence[GaussianPrior], bounds: ValueRange = ValueRange()
    ) -> GaussianPrior:
        """Return the Gaussian model whose estimates, clipped to ``bounds``, are best."""
        estimate = methodcaller("estimate", self.data, self.sensor)
        estimates = self.workers.map(estimate, gaussians, lambda gaussian: (gaussian,))
        return gaussians[int(np.argmax([self.score(bounds.project(x)) for x in estimates]))]


def simulate(
    batch: Batch,
    sensing: Sensing,
    *,
    workers: Workers,
    rng: RandomState,
    noise: NoiseModel = NoiseModel(),
    noise_seed: int = 0,
    bounds: ValueRange = ValueRange(),
    held: Array | None = None,
) -> tuple[Batch, ValidationSet]:
    """Split clean images into a batch to train on, and a validation set of simulated measurements.

    If the images are very few, the two share them.

    Parameters
    ----------
    batch : Batch
        Clean images, with their units.
    sensing : Sensing
        What measures them. If it is for a smaller shape, it measures crops.
    workers, noise, bounds
        As in ``ValidationSet``. Noise of any known level is added to the measurements.
    rng : RandomState
        Draws the crops.
    noise_seed : int
        The noise has its own random stream, so that the training does not depend on it.
    held : ndarray of int, optional
        The images to validate on, if something has already been trained on the others.
    """
    n_images = len(batch)
    shape = sensing.planar_shape
    count = int(np.clip(_SIMULATED_PIXELS // math.prod(shape[1:]), 1, _MOST_SIMULATED))
    if held is None:
        _, held = split_off(n_images, min(2 * count, n_images // 4))
    pool = held if len(held) else np.arange(n_images)
    chosen = pool[np.linspace(0, len(pool) - 1, min(count, len(pool))).astype(int)]
    if batch.all_have(shape):
        truth = batch.images(chosen)
    else:  # The crops come from other images if none of the chosen ones is large enough.
        some = batch.subset(chosen)
        is_large = np.greater_equal([planar_shape(s) for s in some.shapes], shape).all(axis=1)
        truth = (some if is_large.any() else batch).crops(count, shape[1:], rng)

    sensing = sensing.take(np.resize(chosen, len(truth)))
    rows = sensing.measure(to_rows(truth).astype(np.float64))
    rows = rows + noise.sample(sensing, len(rows), RandomState([noise_seed, 2]))
    measurements = Measurements(rows, sensing, noise=noise)
    data, sensor = measurements.whiten()
    noise = measurements.estimate_noise(data, sensor)
    validation = ValidationSet(
        data, sensor, truth=truth, noise=noise, bounds=bounds, workers=workers
    )
    training = batch.subset(np.setdiff1d(np.arange(n_images), held)) if len(held) else batch
    return training, validation
