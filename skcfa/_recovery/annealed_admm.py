"""Plug-and-play ADMM (Venkatakrishnan et al., 2013) with a falling σ, for any sensing.

With D the denoiser, an iteration is::

    x = argmin ‖y - A x‖² / noise² + ‖x - z + w‖² / σ²;    z = D(x + w, σ);    w = w + x - z

At first σ is large, and D fills in the broad shapes of what was not measured. The dual w decays a
little and z has momentum, and both make it converge sooner.

The method has no measure of its own error, so it holds some measurements out until its last
iterations. The error in those includes the noise, and so bounds it. Smaller and smaller shares of
that bound are then tried as the noise level, for as long as each predicts them better.
"""

import copy
from typing import NamedTuple

import numpy as np

from skcfa._noise.held_out import HeldOut, improves
from skcfa._noise.level import NoiseBound, noise_in_residual
from skcfa._noise.model import NoiseModel
from skcfa._priors.protocols import Channels, Denoiser
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.first_estimate import first_estimate
from skcfa._recovery.solution import Solution, has_diverged, sigma_factor
from skcfa._runtime.geometry import image_std
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import flat_gain, rate_of
from skcfa.sensing._sensor import Projection, Sensor

_USUAL_SHARE = 0.6  # The share of the bound that is assumed until the others are tried.
# Each share that is tried, and the share that is assumed if it wins. A smaller one must win by more
# than chance, because real errors are not white and are predicted too well. Zero is tried too:
# through a blur, a little noise that is taken for none is magnified.
_SHARES = ((1.0, 0.95), (0.5, 0.4), (0.0, 0.0))
_CORRELATED = 2.0  # The factor by which noise that neighbours share can exceed the bound.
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
    #: The number of iterations with which each share of the noise is tried.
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


def _channels_of(sensor: Sensor) -> Channels:
    if sensor.shape[0] <= _MOST_COLOURS:
        return Channels.COLOURS
    return Channels.BANDS if sensor.disperses else Channels.FRAMES


def annealed_admm(
    data: Array,
    sensor: Sensor,
    noise: NoiseModel,
    *,
    denoiser: Denoiser,
    bounds: ValueRange = ValueRange(),
    prior_weight: tuple[float, float] = (1.0, 1.0),
    max_iter: int | None = None,
) -> Solution:
    """Recover images that share their sensing. The arguments are as in ``plug_and_play``."""
    channels = _channels_of(sensor)
    schedule = _BANDS if channels is Channels.BANDS else _USUAL
    schedule = schedule.shortened(max_iter) if max_iter else schedule
    shares_of_std = np.append(schedule.held, schedule.whole).tolist()
    n_held = len(schedule.held)
    rate = float(rate_of(sensor).mean())

    held = HeldOut(data, sensor, just_enough=True)
    bound = NoiseBound(held, data, noise.sigma(data, sensor), noise.least_sigma(sensor))
    if noise.level is None:
        bound.lower(first_estimate(held.data, held.sensor, None))
    start = first_estimate(held.data, held.sensor, bound.share(_USUAL_SHARE))
    bound.lower(start)
    # A start that predicts little, as a smooth one does of pure tones, is fainter than the image.
    std = np.maximum(image_std(start), held.error(start)[..., None, None] / flat_gain(sensor))

    def levels(iteration: int, sigma: Array) -> tuple[Array, Array]:
        """Return the denoiser's σ, and the weight of the image against the data."""
        level = np.maximum(shares_of_std[iteration] * std, sigma[..., None, None])
        # With few measurements the dual strengthens the prior, so the data must weigh more.
        return level, rate**0.5 * (sigma / level[..., 0, 0]) ** 2

    def step(state: _State, project: Projection, iteration: int, sigma: Array) -> _State:
        level, shift = levels(iteration, sigma)
        momentum = schedule.momentum if iteration < n_held else 0.0
        ahead = state.image + momentum * (state.image - state.previous)
        noisy = state.dual + project(ahead - state.dual, shift)
        level = sigma_factor(prior_weight, iteration) * (noise.pixel_map * level)
        image = bounds.project(denoiser(noisy, level, view=iteration, channels=channels))
        return _State(image, state.image, schedule.decay * (noisy - image))

    # First, iterate without the held-out measurements.
    state = _State(start, start, 0 * start)
    project = Projection(held.sensor, held.data)
    for iteration in range(n_held - schedule.trial):
        state = step(state, project, iteration, bound.share(_USUAL_SHARE))
        bound.lower(state.image)

    def attempt(share: float) -> Array:
        """Go on with a share of the bound. Stack the state on the images that it would end with."""
        sigma = bound.share(share)
        tried = state
        own_project = copy.copy(project)
        for iteration in range(n_held - schedule.trial, n_held):
            tried = step(tried, own_project, iteration, sigma)
        _, shift = levels(n_held - 1, sigma)
        images = held.sensor.project((tried.image + tried.previous) / 2, held.data, shift)
        return np.array([*tried, images])

    # Then choose each image's noise level by them.
    kept = attempt(_SHARES[0][0])
    share = np.full((len(data), 1), _SHARES[0][1])
    gaining = (bound.share(1.0) > bound.share(0.0))[:, 0] & bool(schedule.trial)
    for tried_share, assumed_share in _SHARES[1:]:
        if gaining.any():
            rival = attempt(tried_share)
            gaining &= improves(held.squared_errors(rival[-1]), held.squared_errors(kept[-1]))
            kept[:, gaining] = rival[:, gaining]
            share[gaining] = assumed_share
    state = _State(*kept[:-1])
    trial = kept[-1]
    bound.lower(trial)
    sigma = bound.share(share if schedule.trial else _USUAL_SHARE)
    if noise.level is None and schedule.trial:
        shown = noise_in_residual(data - sensor.forward(trial), sensor)
        sigma = np.maximum(sigma, np.minimum(shown, bound.share(_CORRELATED)))

    # Finish with all the measurements.
    project = Projection(sensor, data)
    mean = np.zeros_like(start)
    for iteration in range(n_held, len(shares_of_std)):
        state = step(state, project, iteration, sigma)
        if iteration >= len(shares_of_std) - schedule.averaged:
            mean += state.image / schedule.averaged
    _, shift = levels(-1, sigma)
    images = bounds.project(sensor.project(mean, data, _LAST_SHIFT * shift))
    diverged = has_diverged(images, start)
    images[diverged] = bounds.project(start[diverged])
    return Solution.of(images)._replace(diverged=diverged).judged(held, trial, sigma)
