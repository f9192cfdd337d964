"""Plug-and-play ADMM (Venkatakrishnan et al., 2013) with a falling σ, for any sensing.

With D the denoiser, an iteration is::

    x = argmin ‖y - A x‖² / noise² + ‖x - z + w‖² / σ²;    z = D(x + w, σ);    w = w + x - z

At first σ is large, and D fills in the broad shapes of what was not measured. The dual w decays a
little and z has momentum, and both make it converge sooner.

The method has no measure of its own error, so it holds some measurements out until its last
iterations. They choose the level of noise among those that the likelihood finds plausible, and
whether the image has a bound at zero.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skcfa._noise.estimate import with_law
from skcfa._noise.held_out import FEWEST_HELD_OUT, HeldOut, improves, inconsistency
from skcfa._noise.interval import Interval, plausible_levels
from skcfa._noise.model import NoiseModel
from skcfa._priors.protocols import Channels, Denoiser
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.first_estimate import first_estimate
from skcfa._recovery.non_negativity import bound_wins, seems_non_negative
from skcfa._recovery.solution import Solution, has_diverged, sigma_factor
from skcfa._runtime.geometry import image_std
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import flat_gain, rate_of
from skcfa.sensing._sensor import Projection, Sensor

_DISTINCT = 0.2  # Two levels of noise are both tried if they differ by this share of the highest.
# The factor by which smooth errors of the sensing can exceed the held-out error.
_MOST_MISSED = 1.33
# The last data step weighs the image this many times more. Exact measurements still hold after it,
# and little noise gets back in.
_LAST_SHIFT = 30
_MOST_COLOURS = 4


class _Schedule(NamedTuple):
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

    def shortened(self, count: int) -> "_Schedule":
        """Return the schedule in at most ``count`` iterations, with no trials of the noise."""
        if count >= len(self.held) + len(self.whole):
            return self
        whole = np.geomspace(self.whole[-1], self.whole[0], count // 3 + 1)[::-1]
        held = np.geomspace(self.held[0], self.held[-1], count - len(whole))
        return self._replace(held=held, whole=whole, averaged=len(whole) // 3 + 1, trial=0)


_USUAL = _Schedule(
    np.geomspace(1.0, 0.12, 22), np.geomspace(0.3, 0.04, 14), averaged=6, decay=0.85, momentum=0.55
)
# Spectral bands can afford more iterations, as only a few of their components are denoised.
_BANDS = _Schedule(
    np.geomspace(0.7, 0.18, 86), np.geomspace(0.18, 0.15, 14), averaged=10, decay=0.95, momentum=0.3
)


class _State(NamedTuple):
    image: Array
    previous: Array
    dual: Array


class _Trial(NamedTuple):
    """Where some iterations got to, and the solution that they would end with."""

    state: _State
    solution: Solution

    def give_way(self, wins: Array, rival: "_Trial") -> "_Trial":
        """Return this trial, with a rival's rows for the images where that ``wins``."""
        self.solution.put(wins, rival.solution.take(wins))
        pairs = zip(self.state, rival.state, strict=True)
        state = _State(*(np.where(wins[:, None, None, None], new, old) for old, new in pairs))
        return _Trial(state, self.solution)


def _channels_of(sensor: Sensor) -> Channels:
    if sensor.shape[0] <= _MOST_COLOURS:
        return Channels.COLOURS
    return Channels.BANDS if sensor.disperses else Channels.FRAMES


@dataclass(frozen=True)
class _Iterations:
    """The iterations for some images. The level of noise and the bounds are passed to each."""

    data: Array
    sensor: Sensor
    noise: NoiseModel
    denoiser: Denoiser
    schedule: _Schedule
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
        self, state: _State, project: Projection, iteration: int, sigma: Array, bounds: ValueRange
    ) -> _State:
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
        return _State(image, state.image, self.schedule.decay * (noisy - image))

    def trial(self, state: _State, project: Projection, sigma: Array, bounds: ValueRange) -> _Trial:
        """Run the last iterations in which measurements are held out, under some assumptions."""
        n_held = len(self.schedule.held)
        project = copy.copy(project)
        for iteration in range(n_held - self.schedule.trial, n_held):
            state = self.step(state, project, iteration, sigma, bounds)
        _, shift = self.levels(n_held - 1, sigma)
        mean = (state.image + state.previous) / 2
        held = self.split(mean, sigma)
        images = held.sensor.project(mean, held.data, shift)
        return _Trial(state, Solution.of(images).judged(held, sigma))

    def finish(self, state: _State, sigma: Array, bounds: ValueRange) -> Array:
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


def _best_level(trial: Callable[[Array], _Trial], interval: Interval) -> _Trial:
    """Run trials at plausible levels of noise. A later one must predict clearly better."""
    best = trial(interval.first)

    def challenge(sigma: Array, is_wanted: Array | bool = True) -> Array:
        nonlocal best
        wins = is_wanted & (np.abs(sigma - best.solution.sigma) > _DISTINCT * interval.high)[:, 0]
        if wins.any():
            rival = trial(sigma)
            wins &= improves(rival.solution.squared_errors, best.solution.squared_errors)
            best = best.give_way(wins, rival)
        return np.asarray(wins)

    challenge(interval.high)
    has_fallen = challenge(interval.step_down(best.solution.sigma))
    challenge(interval.low, has_fallen)
    return best


def annealed_admm(
    data: Array,
    sensor: Sensor,
    noise: NoiseModel,
    *,
    denoiser: Denoiser,
    bounds: ValueRange = ValueRange(),
    zero: float | Array | None = None,
    prior_weight: tuple[float, float] = (1.0, 1.0),
    max_iter: int | None = None,
) -> Solution:
    """Recover images that share their sensing. The arguments are as in ``plug_and_play``."""
    schedule = _BANDS if _channels_of(sensor) is Channels.BANDS else _USUAL
    schedule = schedule.shortened(max_iter) if max_iter else schedule
    noise = with_law(noise, data, sensor)
    held = HeldOut(data, sensor, just_enough=True)
    interval = plausible_levels(noise, data, held)
    if np.any(interval.low < interval.step_down(interval.preferred)):
        interval = interval.below(held, first_estimate(held.data, held.sensor, interval.low))
    start = first_estimate(held.data, held.sensor, interval.provisional)
    interval = interval.below(held, start)
    # A start that predicts little, as a smooth one does of pure tones, is fainter than the image.
    std = np.maximum(image_std(start), held.error(start)[..., None, None] / flat_gain(sensor))
    variances = noise.pixel_variances(data, sensor)
    run = _Iterations(data, sensor, noise, denoiser, schedule, prior_weight, std, variances)

    # First, iterate without the held-out measurements.
    state = _State(start, start, 0 * start)
    project = Projection(held.sensor)
    for iteration in range(len(schedule.held) - schedule.trial):
        sigma = interval.provisional
        state = run.step(state, project, iteration, sigma, bounds)
        interval = interval.below(run.split(state.image, sigma), state.image)

    # Then let them choose each image's level of noise, and whether it has a bound at zero.
    if schedule.trial and len(held) >= FEWEST_HELD_OUT:
        best = _best_level(partial(run.trial, state, project, bounds=bounds), interval)
    else:
        best = run.trial(state, project, interval.provisional, bounds)
    sigma = best.solution.sigma
    is_bounded = seems_non_negative(best.solution, zero)
    if zero is not None and is_bounded.any():
        rival = run.trial(state, project, sigma, bounds.at_least(zero))
        is_bounded &= bound_wins(best.solution, rival.solution, zero)
        best = best.give_way(is_bounded, rival)
        bounds = bounds.at_least(np.where(is_bounded[:, None, None, None], zero, -np.inf))

    # Finish with all the measurements.
    state, trial = best
    if noise.levels is None and schedule.trial:
        residual = run.targets(trial.images, sigma) - sensor.forward(trial.images)
        missed = np.minimum(inconsistency(residual, sensor), _MOST_MISSED * trial.error)
        # What this adds to the noise does not follow the detector's law.
        share = (sigma / (np.maximum(sigma, missed) + 1e-30))[..., None, None]
        run = replace(run, variances=1 + share * (variances - 1))
        sigma = np.maximum(sigma, missed)
    images = run.finish(state, sigma, bounds)
    diverged = has_diverged(images, start)
    images[diverged] = bounds.project(start)[diverged]
    return trial._replace(images=images, diverged=diverged, sigma=sigma)
