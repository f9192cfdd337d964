"""Minibatches that train a denoiser from measurements alone.

Message passing hands its denoiser the true image plus nearly white noise, of a level that it has
measured. That is all that ``stein_loss`` needs, so the denoiser is trained inside the solver: the
two passes that give the gradient also give the next iteration. A better denoiser lowers the noise,
which makes the next example a better one.

Images come in small cohorts. A few cohorts take turns, and each soon gives way to a fresh one, so
memory does not grow with the data.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, cycle, pairwise, product, repeat

import numpy as np
from numpy.random import RandomState

from skcfa._inputs.crops import draw_seed
from skcfa._noise.model import NoiseModel
from skcfa._priors.losses import Minibatch, Trainable, stein_loss
from skcfa._priors.stationary import Stationary
from skcfa._priors.training import N_PARTS, DenoiserTrainer
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.message_passing import USUAL, MessagePassing, State
from skcfa._runtime.types import Array, Shape, Weights
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor

# Iterations of a cohort. Its first ones teach nothing, as their errors are not yet white.
_SETTLING = 6
_TEACHING = 12
_MOST_COHORTS = 24  # For each part of a step.
_SCHEDULE = replace(USUAL, damping=0.8)


def _crops(shape: Shape, pixels: float) -> list[tuple[slice, ...]]:
    """Cut a batch's images into crops of about so many pixels. A small image is one crop."""
    _, h, w = shape
    down = max(round(h / math.sqrt(pixels)), 1)
    across = max(round(h * w / (pixels * down)), 1)
    edges = (pairwise(n * np.arange(k + 1) // k) for n, k in ((h, down), (w, across)))
    return [np.s_[:, :, top:bottom, left:right] for (top, bottom), (left, right) in product(*edges)]


class _Cohort:
    """A few images on their way through message passing.

    It is a ``Minibatch`` that can be called again and again: each call denoises one crop of one
    iteration. It does no work until it is first called, so that the work falls to a worker thread.
    """

    def __init__(
        self,
        data: Array,
        sensor: Sensor,
        noise: NoiseModel,
        *,
        bounds: ValueRange,
        pixels: float,
        seed: int,
    ) -> None:
        self._noise = noise
        self._bounds = bounds
        self._rng = RandomState(seed)
        self._problems = [(data, sensor)] if sensor.shared else each_image(data, sensor)
        self._images, self._slopes = np.empty((2, len(data), *sensor.shape), np.float32)
        self._runs: list[tuple[MessagePassing, State]] = []
        self._crops = _crops(sensor.shape, pixels)
        self._left: list[int] = []  # The crops that this iteration has yet to denoise.

    def _start(self, data: Array, sensor: Sensor) -> tuple[MessagePassing, State]:
        solver = MessagePassing(sensor, _SCHEDULE, knows_noise=self._noise.levels is not None)
        start = Stationary().rough(data, sensor)
        return solver, solver.start(data, start, self._noise.stated_sigma(data, sensor))

    def __call__(self, denoiser: Trainable, gradient: Weights | None) -> float:
        with np.errstate(over="ignore", invalid="ignore"):  # The trainer drops what diverges.
            if not self._runs:
                self._runs = [self._start(data, sensor) for data, sensor in self._problems]
                for _ in range(_SETTLING * len(self._crops)):
                    self._denoise_a_crop(denoiser, None)
            return self._denoise_a_crop(denoiser, gradient)

    def _denoise_a_crop(self, denoiser: Trainable, gradient: Weights | None) -> float:
        self._left = self._left or self._rng.permutation(len(self._crops)).tolist()
        crop = self._crops[self._left.pop()]
        solvers, states = zip(*self._runs, strict=True)
        noisy = np.concatenate([state.noisy[crop] for state in states])
        levels = (s.level if s.level[0, 0].size == 1 else s.level[crop] for s in states)
        level = np.concatenate(np.broadcast_arrays(*levels))
        seed = draw_seed(self._rng)
        risk = stein_loss(noisy, level, seed, self._bounds, denoiser, gradient)
        self._images[crop] = risk.images
        self._slopes[crop] = risk.slopes
        if not self._left:
            found = (np.split(whole, len(states)) for whole in (self._images, self._slopes))
            self._runs = [
                (solver, solver.step(state, images, solver.mean_slope(slopes)))
                for solver, state, images, slopes in zip(solvers, states, *found, strict=True)
            ]
        # The best denoiser's squared error is σ² times its slope, which is steadier than the loss.
        return float(np.log(np.fmax(np.mean(level**2 * risk.slopes, (1, 2, 3)), 1e-12)).mean())


def minibatches_in_solver(
    measurements: Iterator[tuple[Array, Sensor]],
    *,
    shape: Shape,
    noise: NoiseModel,
    bounds: ValueRange,
    trainer: DenoiserTrainer,
    rng: RandomState,
) -> Iterator[Minibatch]:
    """Yield minibatches without end.

    Parameters
    ----------
    measurements : iterator of (ndarray, Sensor)
        The whitened measurements of one cohort after another.
    shape : tuple of int
        The planar shape of an image.
    noise : NoiseModel
        What is known of the noise, in our units.
    bounds : ValueRange
        The range of the pixels.
    trainer : DenoiserTrainer
        Gives the size of a minibatch, and the number of steps that they must fill.
    rng : RandomState
    """
    life = _TEACHING * len(_crops(shape, trainer.pixels))
    count = int(np.clip(trainer.steps // life, 1, _MOST_COHORTS))

    def succession(first_life: int) -> Iterator[Minibatch]:
        for calls in chain([first_life], repeat(life)):
            data, sensor = next(measurements)
            cohort = _Cohort(
                data, sensor, noise, bounds=bounds, pixels=trainer.pixels, seed=draw_seed(rng)
            )
            yield from repeat(cohort, calls)

    # The ages differ from step to step. Within one they are alike, so that no core waits.
    lives = np.repeat(life * np.arange(1, count + 1) // count, N_PARTS)
    return map(next, cycle([succession(first) for first in lives.tolist()]))
