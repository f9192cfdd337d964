"""Plug-and-play ADMM with a falling σ, for any sensing. An iteration is::

    x = argmin ‖y - A x‖² / noise² + ‖x - z + w‖² / σ²;    z = D(x + w, σ);    w = w + x - z

At first σ is large, and D fills in what was not measured in broad strokes. The dual w fades a
little and z has momentum: both make it converge sooner.

It has no measure of its own error, so it holds some readings out until its last iterations. Noise
is part of the error in each of those, so they bound it. A few shares of that bound are then tried
side by side, and those that predict them best are assumed.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from skcfa._priors.protocols import Channels, DenoiserPrior, PixelPrior
from skcfa._runtime.geometry import image_deviation
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import flat_gain, rate_of
from skcfa.sensing._sensor import Projection, Sensor
from skcfa.sensing._subsets import HeldOut

# Through a sensing with few rows, the dual strengthens the prior: the data then need more weight.
_LEAST_RATE = 0.3
_USUAL_SHARE, _SHARES = 0.6, (1.0, 0.5, 0.15)  # Of the bound on the noise.
_LEAN = 1.4  # Real errors are not white, and prediction misses the part that is alike throughout.
_TRIAL, _SETTLING = 4, 6  # Iterations for each share, then with all readings before the average.
# A blur gathers a reading from many pixels, and each bears less of its noise: by this power.
_GATHERING = 0.4


class _Schedule(NamedTuple):
    iterations: int
    averaged: int
    first: float  # σ, over the image's standard deviation.
    last: float
    fading: float
    momentum: float


_SCHEDULES: dict[Channels, _Schedule] = {
    "colours": _Schedule(28, 6, 0.7, 0.05, 0.75, 0.4),
    "frames": _Schedule(28, 6, 0.7, 0.07, 0.9, 0.5),
    "bands": _Schedule(100, 12, 0.7, 0.15, 0.95, 0.3),  # Few of their components cost any time.
}


@dataclass(frozen=True)
class _State:
    image: Array
    previous: Array
    dual: Array
    project: Projection


def annealed_admm(
    prior: DenoiserPrior,
    bounds: PixelPrior,
    data: Array,
    sensor: Sensor,
    begin: Callable[[Array, Sensor, Array | None], Array],
    given: Array | None,
    channels: Channels,
    relief: float | Array = 1.0,
) -> tuple[Array, Array, Array]:
    """Return the images, the estimates that they began from, and ``Solution.errors``.

    ``begin`` makes such estimates at a level of noise. ``given`` is each image's, if it is known,
    and ``relief`` scales σ by pixel.
    """
    held, schedule = HeldOut(data, sensor), _SCHEDULES[channels]
    rate, gain = max(float(rate_of(sensor).mean()), _LEAST_RATE), flat_gain(sensor) ** _GATHERING

    def usual(images: Array) -> Array:
        return held.noise(images, _USUAL_SHARE) if given is None else given

    noise = usual(begin(held.data, held.sensor, None)) if given is None else given
    start = begin(held.data, held.sensor, noise)
    shares = np.geomspace(schedule.first, schedule.last, schedule.iterations, dtype=np.float32)
    levels = shares[:, None, None, None, None] * image_deviation(start)

    def weigh(done: int, noise: Array) -> tuple[Array, Array]:
        level = np.maximum(levels[done], noise[..., None, None] / gain)
        return level, rate * (noise / level[..., 0, 0]) ** 2

    def step(state: _State, done: int, noise: Array) -> _State:
        (level, shift), project = weigh(done, noise), copy.copy(state.project)
        ahead = state.image + schedule.momentum * (state.image - state.previous)
        noisy = state.dual + project(ahead - state.dual, shift)
        image = bounds.project(prior.denoiser(noisy, done, channels)(noisy, relief * level))
        return _State(image, state.image, schedule.fading * (noisy - image), project)

    def trial(state: _State, first: int, noise: Array) -> tuple[_State, Array]:
        for done in range(first, first + _TRIAL):
            state = step(state, done, noise)
        return state, held.error((state.image + state.previous) / 2)

    released = schedule.iterations - schedule.averaged - _SETTLING
    state = _State(start, start, 0 * start, Projection(held.sensor, held.data))
    for done in range(released - _TRIAL):
        state = step(state, done, usual(state.image))
    options = [given] if given is not None else [held.noise(state.image, s) for s in _SHARES]
    states, errors = zip(*(trial(state, released - _TRIAL, one) for one in options), strict=True)
    # The likelihood of the held-out readings, tempered, and never too flat to lean on.
    weights = special.softmax(-(25 + 0.3 * len(held)) * np.log(np.add(errors, 1e-20)), axis=0)
    noise = np.minimum(_LEAN * np.sum(weights * options, axis=0), options[0])
    image, previous, dual = (
        np.sum(weights[..., None, None] * [getattr(one, name) for one in states], axis=0)
        for name in ("image", "previous", "dual")
    )
    found = np.hstack([held.error(image), noise, held.unpredicted(image)])
    state, total = _State(image, previous, dual, Projection(sensor, data)), np.zeros_like(start)
    for done in range(released, schedule.iterations):
        state = step(state, done, noise)
        if done >= released + _SETTLING:
            total += state.image / schedule.averaged
    return bounds.project(sensor.project(total, data, 10 * weigh(-1, noise)[1])), start, found
