"""Orthogonal approximate message passing (Ma and Ping, 2017), for incoherent sensing.

With P the projection on A's rows, ρ its rate and D the denoiser, an iteration is::

    r = u + t · A⁺(y - A u),  t = 1/ρ      the image plus nearly white noise, of a known level σ
    x = D(r, σ);   d = D's mean slope, from a random probe now and then
    u = (x - d r) / (1 - d)                its error is uncorrelated with that of r

The residual measures u's error, so there is nothing to tune for a camera. ρ, σ and d are kept for
each part of the image that is measured apart: one level for all the blocks of a camera diverges.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._recovery.protocol import Problem
from skcfa._runtime.geometry import blur, image_deviation, image_mean, row_dot
from skcfa._runtime.types import Array, Index
from skcfa.sensing._coherence import coherence
from skcfa.sensing._sensor import Sensor


@dataclass(frozen=True)
class Schedule:
    """How boldly the iterations move, and for how long. A fitted model stores its own."""

    fewest_iterations: int
    averaged: int
    damping: float
    start_blur: float | None  # In pixels; None follows the spacing of the measurements.
    most_level: float  # σ, over the image's standard deviation: training went no further than 2.
    probe_every: int = 3
    #: Between probes, d / (1 - d) follows 1/σ to this power, as D's error falls with σ.
    slope_power: float = 1.15


USUAL = Schedule(10, 4, 0.9, None, 2.0)
#: From a start that knows images like these, with too few measurements to show progress.
GUIDED = Schedule(18, 8, 0.75, 0.7, 1.0, probe_every=5)
#: For a denoiser that was trained in the solver, whose slope follows no simple law.
PROBED = Schedule(10, 4, 0.9, None, 2.0, probe_every=1)

_MOST_ITERATIONS = 60
_CHANCE = 1000  # Over the number of measurements: how far below its mean a residual may dip.
_PROGRESS = 0.85  # An image goes on while four iterations bring its error below this share.
_EXACT = 1e-5  # A squared error, over the image's variance.
_NOISE_STEP = 0.6
_NOISY = 4
_MOST_SLOPE = 0.9
_PROBE = 0.1  # Its size, over σ.
_FEWEST_MEASUREMENTS = 64  # With fewer in a part, its neighbours help to measure its error.


class State(NamedTuple):
    """A batch of images between two passes of the denoiser. Each field has a row for each."""

    data: Array
    scale: Array  # The image's variance.
    variance: Array  # The noise's, as it was given or has been found so far.
    u: Array
    missed: Array  # A⁺(y - A u)
    power: Array  # Its local mean square.
    noise_power: Array  # The part of that which is noise.
    noisy: Array  # r, which the denoiser is to be given next.
    level: Array  # σ

    def take(self, index: Index) -> "State":
        """Return the state of some of the images."""
        return State(*(part[index] for part in self))


@dataclass(frozen=True)
class MessagePassing:
    """The iterations but for the denoiser, which recovery applies and learning in situ trains."""

    sensor: Sensor
    schedule: Schedule
    knows_noise: bool

    def start(self, data: Array, images: Array, noise: Array | None) -> State:
        """Return the state at some first estimates, given any deviations of the noise."""
        csr, scale = self.sensor.csr, image_deviation(images) ** 2
        # The first estimate explains the measurements, so they could not measure its error.
        u = blur(images, self.schedule.start_blur or 1 / np.sqrt(csr) + 0.5 * (csr < 1))
        variance = 0 * scale if noise is None else noise[..., None, None] ** 2
        return self._state(data, scale, variance, u)

    def mean_slope(self, slopes: Array) -> Array:
        """Return d, given what a random probe showed of D's slope at each pixel."""
        return np.asarray(np.clip(self._local(slopes), 0, _MOST_SLOPE))

    def step(self, state: State, images: Array, slope: Array) -> State:
        """Return the next state, given what D made of ``state.noisy``, and its slope there."""
        data, scale, variance, u, missed, power, _, noisy, _ = state
        u = u + self.schedule.damping * ((images - slope * noisy) / (1 - slope) - u)
        if not self.knows_noise:
            # x explains the part of u's residual that is error, and leaves what is noise.
            gain, left = coherence(self.sensor).noise_gain, self._missed(data, images)
            weights = gain / (power / scale + _EXACT) ** 2
            found = image_mean(weights * left * missed) / image_mean(weights * gain)
            variance = np.maximum(variance + _NOISE_STEP * (found - variance), 0)
        return self._state(data, scale, variance, u)

    def _missed(self, data: Array, images: Array) -> Array:
        return self.sensor.back_project(data - self.sensor.forward(images))

    def _local(self, values: Array) -> Array:
        sensor, means = self.sensor, self.sensor.local_mean(values)
        if sensor.part_size * sensor.csr >= _FEWEST_MEASUREMENTS or means[0].size == 1:
            return means
        return blur(means, np.sqrt(_FEWEST_MEASUREMENTS / sensor.csr) / 3.5)

    def _state(self, data: Array, scale: Array, variance: Array, u: Array) -> State:
        rate, noise_gain, mean_share, _ = coherence(self.sensor)
        missed = self._missed(data, u)
        if np.median(mean_share / np.minimum(2 * rate, (1 + rate) / 2)) > 1:
            # D passes a constant whole, so the long step would magnify an error that P sees whole.
            u = u + self.sensor.local_mean(missed) / np.maximum(mean_share, rate)
            missed = self._missed(data, u)
        power = self._local(missed**2)
        noise_power = np.minimum(variance * noise_gain, 0.9 * power)
        error = (power - noise_power) / rate + _EXACT / 10 * scale
        noise_power = variance * noise_gain if self.knows_noise else noise_power
        room = np.maximum(self.schedule.most_level**2 * scale / error - (1 - rate), 0)
        step = 1 + np.minimum(1 / rate - 1, np.sqrt(room / rate))
        level = np.sqrt(error * (1 - rate + rate * (step - 1) ** 2) + step**2 * noise_power)
        return State(data, scale, variance, u, missed, power, noise_power, u + step * missed, level)


def message_passing(problem: Problem, start: Array, schedule: Schedule = USUAL) -> Solution:
    """Recover a batch from some first estimates. Each image stops on its own.

    The solution's error is that of u, which has not been fitted to any measurement.
    """
    prior, bounds, data, sensor, noise, haste = problem
    solver, rate = MessagePassing(sensor, schedule, noise is not None), coherence(sensor).rate
    state = solver.start(data, start, noise)
    rng, active = np.random.RandomState(0), np.arange(len(data))
    solution = Solution.of(np.empty_like(start))._replace(misses=np.zeros_like(data))
    _, images, converged, _, errors, misses = solution
    odds, history = 0 * state.scale, np.zeros((len(data), 0))
    estimates: deque[Array] = deque(maxlen=schedule.averaged)
    last = min(haste.iterations or _MOST_ITERATIONS, _MOST_ITERATIONS) - 1
    for done in range(last + 1):
        seen, r, level = state, state.noisy, state.level
        denoise = prior.denoiser(r, done)
        estimates.append(x := bounds.project(denoise(r, level)))
        if done % schedule.probe_every == 0 and done < last:
            probe = rng.choice(np.array([-_PROBE, _PROBE], np.float32), sensor.shape) * level
            slope = solver.mean_slope((bounds.project(denoise(r + probe, level)) - x) / probe)
            odds = slope / (1 - slope) * level**schedule.slope_power
        slope = np.minimum(odds / (odds + level**schedule.slope_power), _MOST_SLOPE)
        state = solver.step(state, x, slope)

        history = np.column_stack([history, image_mean(seen.power / rate / seen.scale).ravel()])
        later, going = history[:, min(done, 1) :], np.full(len(x), done < last)
        recent = later[:, -2:].mean(axis=1)
        if done + 1 >= schedule.fewest_iterations and done % 2:
            going &= (recent < _PROGRESS * history[:, -6:-4].mean(axis=1)) & (recent > _EXACT)
        if haste.change and done:
            going &= (
                image_deviation(x - estimates[-2]) ** 2 > haste.change**2 * seen.scale
            ).ravel()
        if going.all():
            continue
        # Of a run that is cut short, the first two thirds are still far off.
        count = schedule.averaged if done + 1 >= schedule.fewest_iterations else done // 3 + 1
        mean = np.mean(list(estimates)[-count:], axis=0)
        exactness = np.maximum(1 - _NOISY * seen.noise_power / (seen.power + 1e-20), 0)
        images[active] = bounds.project(mean + exactness * (sensor.project(mean, seen.data) - mean))
        error = history[:, -min(count, 4) :].mean(axis=1) * seen.scale.ravel()
        left = sensor.forward(seen.missed)
        errors[active] = np.sqrt(np.column_stack([error, state.variance.ravel()]))
        misses[active] = left**2 * (
            sensor.csr * x[0].size * error[:, None] / (row_dot(left, left) + 1e-30)
        )
        lowest = later.min(axis=1) * (1 + _CHANCE / sensor.n_measurements)
        converged[active] = recent < 2 * np.minimum(lowest, later[:, :3].max(axis=1)) + _EXACT
        if not going.any():
            break
        state, active, odds, history = state.take(going), active[going], odds[going], history[going]
        estimates = deque((x[going] for x in estimates), schedule.averaged)
    return solution
