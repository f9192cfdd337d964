"""The iterations of plug-and-play ADMM (Venkatakrishnan et al., 2013), with a falling σ.

With D the denoiser, an iteration is::

    x = argmin ‖y - A x‖² / noise² + ‖x - z + w‖² / σ²;    z = D(x + w, σ);    w = w + x - z

At first σ is large, and D fills in the broad shapes of what was not measured. The dual w decays a
little and z has momentum, and both make it converge sooner.
"""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcfa._noise.held_out import HeldOut
from skcfa._noise.model import NoiseModel
from skcfa._priors.protocols import Channels, Denoiser
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.solution import Solution, sigma_factor
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import rate_of
from skcfa.sensing._sensor import Projection, Sensor

# The last data step weighs the image this many times more. Exact measurements still hold after it,
# and little noise gets back in.
_LAST_SHIFT = 30
_MOST_COLOURS = 4


class Schedule(NamedTuple):
    """How the denoiser's σ falls, and how far the iterations move."""

    #: σ over the image's standard deviation, while measurements are held out, and then afterwards.
    held: Array
    whole: Array
    #: The number of last iterations whose images are averaged.
    averaged: int
    #: The factor on the dual in each iteration.
    decay: float
    #: It applies only while measurements are held out. Later it would keep the image from settling.
    momentum: float
    #: The number of iterations with which each level of noise is tried.
    trial: int = 4

    def shortened(self, count: int) -> "Schedule":
        """Return the schedule in at most ``count`` iterations, with no trials of the noise."""
        if count >= len(self.held) + len(self.whole):
            return self
        whole = np.geomspace(self.whole[-1], self.whole[0], count // 3 + 1)[::-1]
        held = np.geomspace(self.held[0], self.held[-1], count - len(whole))
        return self._replace(held=held, whole=whole, averaged=len(whole) // 3 + 1, trial=0)


_USUAL = Schedule(
    np.geomspace(1.0, 0.12, 22), np.geomspace(0.3, 0.04, 14), averaged=6, decay=0.85, momentum=0.55
)
# Spectral bands can afford more iterations, as only a few of their components are denoised.
_BANDS = Schedule(
    np.geomspace(0.7, 0.18, 86), np.geomspace(0.18, 0.15, 14), averaged=10, decay=0.95, momentum=0.3
)


class State(NamedTuple):
    """z, the z before it, and w, with a row for each image."""

    image: Array
    previous: Array
    dual: Array


class Trial(NamedTuple):
    """Where some iterations got to, and the solution that they would end with."""

    state: State
    solution: Solution

    def give_way(self, wins: Array, rival: "Trial") -> "Trial":
        """Return this trial, with a rival's rows for the images where that ``wins``."""
        self.solution.put(wins, rival.solution.take(wins))
        pairs = zip(self.state, rival.state, strict=True)
        state = State(*(np.where(wins[:, None, None, None], new, old) for old, new in pairs))
        return Trial(state, self.solution)


def _channels_of(sensor: Sensor) -> Channels:
    if sensor.shape[0] <= _MOST_COLOURS:
        return Channels.COLOURS
    return Channels.BANDS if sensor.disperses else Channels.FRAMES


def schedule_for(sensor: Sensor, max_iter: int | None) -> Schedule:
    """Return the schedule that suits a sensing, with at most ``max_iter`` iterations."""
    schedule = _BANDS if _channels_of(sensor) is Channels.BANDS else _USUAL
    return schedule.shortened(max_iter) if max_iter else schedule


@dataclass(frozen=True)
class Iterations:
    """The iterations for some images. The level of noise and the bounds are passed to each."""

    data: Array
    sensor: Sensor
    noise: NoiseModel
    denoiser: Denoiser
    schedule: Schedule
    prior_weight: tuple[float, float]
    #: Each image's standard deviation, and ``NoiseModel.pixel_variances``.
    std: Array
    variances: Array

    def levels(self, iteration: int, sigma: Array) -> tuple[Array, Array]:
        """Return the denoiser's σ at each pixel, and the weight of the image against the data."""
        share = float(np.append(self.schedule.held, self.schedule.whole)[iteration])
        typical = sigma[..., None, None]
        level = np.maximum(share * self.std, typical)
        # Only the part of the level that is noise differs from pixel to pixel.
        local = np.sqrt(level**2 + typical**2 * (self.variances - 1) + 1e-12)
        # With few measurements the dual strengthens the prior, so the data must weigh more.
        return local, float(rate_of(self.sensor).mean()) ** 0.5 * (sigma / level[..., 0, 0]) ** 2

    def targets(self, images: Array, sigma: Array) -> Array:
        """Return the data to fit, given the present estimates."""
        return self.noise.unclipped(self.data, self.sensor, images, sigma)

    def split(self, images: Array, sigma: Array) -> HeldOut:
        """Return ``targets``, with some held out."""
        return HeldOut(self.targets(images, sigma), self.sensor, just_enough=True)

    def step(
        self, state: State, project: Projection, iteration: int, sigma: Array, bounds: ValueRange
    ) -> State:
        """Return the state after one iteration."""
        level, shift = self.levels(iteration, sigma)
        if iteration < len(self.schedule.held):
            ahead = state.image + self.schedule.momentum * (state.image - state.previous)
            targets = self.split(state.image, sigma).data
        else:
            ahead = state.image
            targets = self.targets(state.image, sigma)
        noisy = state.dual + project(ahead - state.dual, targets, shift)
        level = sigma_factor(self.prior_weight, iteration) * level
        channels = _channels_of(self.sensor)
        image = bounds.project(self.denoiser(noisy, level, view=iteration, channels=channels))
        return State(image, state.image, self.schedule.decay * (noisy - image))

    def trial(self, state: State, project: Projection, sigma: Array, bounds: ValueRange) -> Trial:
        """Run the last iterations in which measurements are held out, under some assumptions."""
        n_held = len(self.schedule.held)
        project = copy.copy(project)
        for iteration in range(n_held - self.schedule.trial, n_held):
            state = self.step(state, project, iteration, sigma, bounds)
        _, shift = self.levels(n_held - 1, sigma)
        mean = (state.image + state.previous) / 2
        held = self.split(mean, sigma)
        images = held.sensor.project(mean, held.data, shift)
        return Trial(state, Solution.of(images).judged(held, sigma))

    def finish(self, state: State, sigma: Array, bounds: ValueRange) -> Array:
        """Run the iterations that use all the measurements, and return the images."""
        schedule = self.schedule
        end = len(schedule.held) + len(schedule.whole)
        project = Projection(self.sensor)
        mean = np.zeros_like(state.image)
        for iteration in range(len(schedule.held), end):
            state = self.step(state, project, iteration, sigma, bounds)
            if iteration >= end - schedule.averaged:
                mean += state.image / schedule.averaged
        _, shift = self.levels(-1, sigma)
        images = self.sensor.project(mean, self.targets(mean, sigma), _LAST_SHIFT * shift)
        return bounds.project(images)
