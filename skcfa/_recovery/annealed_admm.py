"""Plug-and-play ADMM with a falling σ, for any sensing. An iteration is::

    x = argmin ‖y - A x‖² / noise² + ‖x - z + w‖² / σ²;    z = D(x + w, σ);    w = w + x - z

At first σ is large, and D fills in what was not measured in broad strokes. The dual w fades a
little and z has momentum: both make it converge sooner.

It has no measure of its own error, so it holds some measurements out until its last iterations.
Noise is part of the error in each of those, so they bound it. Falling shares of that bound are then
tried, for as long as each predicts them better.
"""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._priors.protocols import Channels
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.first_estimate import first_estimate
from skcfa._recovery.held_out import HeldOut, improves
from skcfa._recovery.noise import NoiseBound, unexplained
from skcfa._recovery.protocol import Problem
from skcfa._runtime.geometry import image_deviation, image_mean
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import flat_gain, rate_of
from skcfa.sensing._sensor import Projection, Sensor

# Shares of the bound on the noise: at first, those that are tried, and what each leads to. A
# matter of chance goes to the larger, as real errors are not white and are predicted too well.
# Zero is tried as itself: through a blur, a little noise that is taken for none is magnified.
_USUAL_SHARE, _TRIED, _ASSUMED = 0.6, (1.0, 0.5, 0.0), (0.95, 0.4, 0.0)
_SHARED = 2.0  # The most by which errors that neighbours share can pass the bound.
_LAST_SHIFT = 30  # The last data step makes exact measurements hold, and lets little noise back in.
_MOST_COLOURS = 4
_DIVERGED = 20  # Deviations of the first estimate by which a result may differ from it.


def channels_of(sensor: Sensor) -> Channels:
    if sensor.shape[0] <= _MOST_COLOURS:
        return "colours"
    return "bands" if sensor.disperses else "frames"


def unless_diverged(images: Array, start: Array, bounds: ValueRange = ValueRange()) -> Solution:
    """Return the images or, of those that blew up, the estimates that they started from."""
    # From very few measurements, a start can be flat by chance.
    room = _DIVERGED * image_deviation(start) + np.abs(image_mean(start)) + 1e-3
    sound = image_deviation(images - start) < room
    solution = Solution.of(np.where(sound, images, bounds.project(start)))
    return solution._replace(diverged=~sound.ravel())


class _Schedule(NamedTuple):
    #: σ over the image's deviation, while measurements are held out and then with all of them.
    held: Array
    whole: Array
    averaged: int
    fading: float
    momentum: float  # While measurements are held out. Later it would keep the image from settling.
    probing: int = 4  # Iterations for each share of the noise that is tried.

    def shortened(self, count: int) -> "_Schedule":
        """Return it in at most so many iterations, with none to spare on the noise."""
        if count >= len(self.held) + len(self.whole):
            return self
        whole = np.geomspace(self.whole[-1], self.whole[0], count // 3 + 1)[::-1]
        held = np.geomspace(self.held[0], self.held[-1], count - len(whole))
        return self._replace(held=held, whole=whole, averaged=len(whole) // 3 + 1, probing=0)


_USUAL = _Schedule(np.geomspace(1.0, 0.12, 22), np.geomspace(0.3, 0.04, 14), 6, 0.85, 0.55)
# Few of the bands' components cost any time.
_BANDS = _Schedule(np.geomspace(0.7, 0.18, 86), np.geomspace(0.18, 0.15, 14), 10, 0.95, 0.3)


class _State(NamedTuple):
    image: Array
    previous: Array
    dual: Array


@dataclass(frozen=True)
class _Iterations:
    """A problem and a schedule, for images with some deviations."""

    problem: Problem
    noise_map: float | Array
    schedule: _Schedule
    deviation: Array

    def weigh(self, done: int, noise: Array) -> tuple[Array, Array]:
        """Return σ, and the weight of the image against the data."""
        share = float(np.append(self.schedule.held, self.schedule.whole)[done])
        level = np.maximum(share * self.deviation, noise[..., None, None])
        # Through a sensing with few rows, the dual strengthens the prior: the data then weigh more.
        rate = float(rate_of(self.problem.sensor).mean())
        return level, rate**0.5 * (noise / level[..., 0, 0]) ** 2

    def step(self, state: _State, project: Projection, done: int, noise: Array) -> _State:
        (level, shift), schedule = self.weigh(done, noise), self.schedule
        momentum = schedule.momentum * (done < len(schedule.held))
        ahead = state.image + momentum * (state.image - state.previous)
        noisy = state.dual + project(ahead - state.dual, shift)
        denoise = self.problem.prior.denoiser(noisy, done, channels_of(self.problem.sensor))
        image = self.problem.bounds.project(denoise(noisy, self.noise_map * level))
        return _State(image, state.image, schedule.fading * (noisy - image))

    def settled(self, state: _State, held: HeldOut, done: int, noise: Array) -> Array:
        """Return the images that a run would end with, if it ended here."""
        mean = (state.image + state.previous) / 2
        return held.sensor.project(mean, held.data, self.weigh(done, noise)[1])


def annealed_admm(problem: Problem, noise_map: float | Array = 1.0, least: float = 0.0) -> Solution:
    """Recover a batch. ``noise_map``, ``(1, channels, h, w)``, is a factor on σ at each pixel, and
    ``least`` is the least noise that can be found."""
    _, bounds, data, sensor, given, haste = problem
    held = HeldOut(data, sensor, just_enough=True)
    schedule = _BANDS if channels_of(sensor) == "bands" else _USUAL
    schedule = schedule.shortened(haste.iterations) if haste.iterations else schedule
    bound = NoiseBound(held, data, given, least)
    if given is None:
        bound.lower(first_estimate(held.data, held.sensor, None))
    bound.lower(start := first_estimate(held.data, held.sensor, bound.share(_USUAL_SHARE)))
    released, last = np.cumsum([len(schedule.held), len(schedule.whole)]).tolist()
    # A start that predicts little, as a smooth one does of tones, is fainter than the image.
    missed = held.error(start)[..., None, None] / flat_gain(sensor)
    deviation = np.maximum(image_deviation(start), missed)
    run = _Iterations(problem, noise_map, schedule, deviation)
    state, project = _State(start, start, 0 * start), Projection(held.sensor, held.data)
    for done in range(released - schedule.probing):
        state = run.step(state, project, done, bound.share(_USUAL_SHARE))
        bound.lower(state.image)

    def attempt(share: float) -> Array:
        tried, own, noise = state, copy.copy(project), bound.share(share)
        for done in range(released - schedule.probing, released):
            tried = run.step(tried, own, done, noise)
        return np.array([*tried, run.settled(tried, held, released - 1, noise)])

    kept, share = attempt(_TRIED[0]), np.full((len(data), 1), _ASSUMED[0])
    gaining = (bound.share(1.0) > bound.share(0.0))[:, 0] & bool(schedule.probing)
    for tried, leads_to in zip(_TRIED[1:], _ASSUMED[1:], strict=True):
        if gaining.any():
            closer = attempt(tried)
            gaining &= improves(held.misses(closer[-1]), held.misses(kept[-1]))
            kept[:, gaining], share[gaining] = closer[:, gaining], leads_to
    *parts, best = kept
    bound.lower(best)
    noise = bound.share(share if schedule.probing else _USUAL_SHARE)
    if given is None and schedule.probing:
        shown = unexplained(data - sensor.forward(best), sensor)
        noise = np.maximum(noise, np.minimum(shown, bound.share(_SHARED)))

    state, project, total = _State(*parts), Projection(sensor, data), np.zeros_like(start)
    for done in range(released, last):
        state = run.step(state, project, done, noise)
        if done >= last - schedule.averaged:
            total += state.image / schedule.averaged
    images = bounds.project(sensor.project(total, data, _LAST_SHIFT * run.weigh(done, noise)[1]))
    return held.reported(unless_diverged(images, start, bounds), best, noise)
