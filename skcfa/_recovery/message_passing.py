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

from skcfa._noise.model import NoiseModel
from skcfa._priors.protocols import Denoiser
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.solution import Solution, sigma_factor
from skcfa._runtime.geometry import blur, image_mean, image_std, row_dot
from skcfa._runtime.types import Array, Index
from skcfa.sensing._coherence import coherence
from skcfa.sensing._sensor import Sensor


@dataclass(frozen=True)
class Schedule:
    """How far the iterations move, and how many there are."""

    fewest_iterations: int = 10
    #: The number of last iterations whose images are averaged.
    averaged: int = 4
    damping: float = 0.9
    #: The blur of the first estimate, in pixels. None follows the spacing of the measurements.
    start_blur: float | None = None
    #: The largest σ, over the image's standard deviation. Training went no further than 2.
    most_level: float = 2.0
    #: The number of iterations between two probes of the denoiser's slope.
    probe_every: int = 3


USUAL = Schedule()
#: For a start that is already close, with too few measurements to show the progress.
GUIDED = Schedule(
    fewest_iterations=18, averaged=8, damping=0.75, start_blur=0.7, most_level=1.0, probe_every=5
)
#: For a denoiser that was trained inside the solver, whose slope follows no simple law.
PROBED = Schedule(probe_every=1)

# Between probes, d / (1 - d) follows 1/σ to this power, because D's error falls with σ.
_SLOPE_POWER = 1.15
_MOST_ITERATIONS = 60
_CHANCE = 1000  # This over M is the share by which a residual may dip below its mean by chance.
_PROGRESS = 0.85  # An image goes on while four iterations bring its error below this share.
_EXACT = 1e-5  # The squared error, over the image's variance, at which an image is done.
_NOISE_STEP = 0.6  # The damping of the estimate of the noise.
_NOISY = 4  # The result is not projected on the data if noise is 1 / this of the residual's power.
_MOST_SLOPE = 0.9
_PROBE = 0.1  # The size of a probe, over σ.
_FEWEST_MEASUREMENTS = 64  # With fewer in a part, its neighbours help to measure its error.


class State(NamedTuple):
    """A batch of images between two passes of the denoiser. Each field has a row for each."""

    data: Array
    scale: Array  # The image's variance.
    variance: Array  # The noise's variance, as it was given or has been estimated so far.
    u: Array
    residual: Array  # A⁺(y - A u)
    power: Array  # Its local mean square.
    noise_power: Array  # The part of that which is noise.
    noisy: Array  # r, which the denoiser is to be given next.
    level: Array  # σ

    def take(self, index: Index) -> "State":
        """Return the state of some of the images."""
        return State(*(part[index] for part in self))


@dataclass(frozen=True)
class MessagePassing:
    """An iteration without its denoising step, which recovery and in situ training each supply."""

    sensor: Sensor
    schedule: Schedule
    knows_noise: bool

    def start(self, data: Array, images: Array, sigma: Array | None) -> State:
        """Return the state at some first estimates, given the noise's ``sigma`` if it is known."""
        csr = self.sensor.csr
        scale = image_std(images) ** 2
        # The first estimate explains the measurements, so they could not measure its error.
        u = blur(images, self.schedule.start_blur or 1 / np.sqrt(csr) + 0.5 * (csr < 1))
        variance = 0 * scale if sigma is None else sigma[..., None, None] ** 2
        return self._state(data, scale, variance, u)

    def mean_slope(self, slopes: Array) -> Array:
        """Return d, given what a random probe showed of D's slope at each pixel."""
        return np.asarray(np.clip(self._local(slopes), 0, _MOST_SLOPE))

    def step(self, state: State, images: Array, slope: Array) -> State:
        """Return the next state, given what D made of ``state.noisy``, and its slope there."""
        data, scale, variance, u, residual, power, _, noisy, _ = state
        u = u + self.schedule.damping * ((images - slope * noisy) / (1 - slope) - u)
        if not self.knows_noise:
            # x explains the part of u's residual that is error, and leaves what is noise.
            gain = coherence(self.sensor).noise_gain
            left = self._back_projected_residual(data, images)
            weights = gain / (power / scale + _EXACT) ** 2
            average = self.sensor.channel_mean
            found = average(weights * left * residual) / average(weights * gain)
            variance = np.maximum(variance + _NOISE_STEP * (found - variance), 0)
        return self._state(data, scale, variance, u)

    def _back_projected_residual(self, data: Array, images: Array) -> Array:
        return self.sensor.back_project(data - self.sensor.forward(images))

    def _local(self, values: Array) -> Array:
        sensor = self.sensor
        means = sensor.local_mean(values)
        if sensor.part_size * sensor.csr >= _FEWEST_MEASUREMENTS or means[0, 0].size == 1:
            return means
        return blur(means, np.sqrt(_FEWEST_MEASUREMENTS / sensor.csr) / 3.5)

    def _state(self, data: Array, scale: Array, variance: Array, u: Array) -> State:
        """Return the state whose estimate is ``u``. The arguments are fields of ``State``."""
        rate, noise_gain, mean_share, _ = coherence(self.sensor)
        residual = self._back_projected_residual(data, u)
        if np.median(mean_share / np.minimum(2 * rate, (1 + rate) / 2)) > 1:
            # D passes a constant whole, so the long step would magnify an error that P sees whole.
            u = u + self.sensor.local_mean(residual) / np.maximum(mean_share, rate)
            residual = self._back_projected_residual(data, u)
        power = self._local(residual**2)
        noise_power = np.minimum(variance * noise_gain, 0.9 * power)
        error = (power - noise_power) / rate + _EXACT / 10 * scale
        noise_power = variance * noise_gain if self.knows_noise else noise_power
        room = np.maximum(self.schedule.most_level**2 * scale / error - (1 - rate), 0)
        step = 1 + np.minimum(1 / rate - 1, np.sqrt(room / rate))
        level = np.sqrt(error * (1 - rate + rate * (step - 1) ** 2) + step**2 * noise_power)
        return State(
            data, scale, variance, u, residual, power, noise_power, u + step * residual, level
        )


def message_passing(
    data: Array,
    sensor: Sensor,
    noise: NoiseModel,
    *,
    denoiser: Denoiser,
    start: Array,
    schedule: Schedule = USUAL,
    bounds: ValueRange = ValueRange(),
    prior_weight: tuple[float, float] = (1.0, 1.0),
    max_iter: int | None = None,
    tol: float = 0.0,
) -> Solution:
    """Recover a batch from the first estimates in ``start``. Each image stops on its own.

    The solution's error is that of u, which has not been fitted to any measurement. See
    ``plug_and_play`` for the other arguments.
    """
    solver = MessagePassing(sensor, schedule, knows_noise=noise.levels is not None)
    state = solver.start(data, start, noise.stated_sigma(data, sensor))
    rate = coherence(sensor).rate
    rng = np.random.RandomState(0)
    solution = Solution.of(np.empty_like(start))._replace(squared_errors=np.zeros_like(data))
    last = min(max_iter or _MOST_ITERATIONS, _MOST_ITERATIONS) - 1

    # These have a row for each image that is still going.
    active = np.arange(len(data))
    odds = 0 * state.scale  # d / (1 - d) at the last probe, times σ to ``_SLOPE_POWER``.
    history = np.zeros((len(data), 0))  # u's squared error, over the image's variance.
    estimates: deque[Array] = deque(maxlen=schedule.averaged)

    for iteration in range(last + 1):
        before = state
        level = state.level
        sigma = sigma_factor(prior_weight, iteration) * level
        x = bounds.project(denoiser(state.noisy, sigma, view=iteration))
        estimates.append(x)
        if iteration % schedule.probe_every == 0 and iteration < last:
            probe = rng.choice(np.array([-_PROBE, _PROBE], np.float32), sensor.shape) * level
            probed = bounds.project(denoiser(state.noisy + probe, sigma, view=iteration))
            slope = solver.mean_slope((probed - x) / probe)
            odds = slope / (1 - slope) * level**_SLOPE_POWER
        state = solver.step(state, x, np.minimum(odds / (odds + level**_SLOPE_POWER), _MOST_SLOPE))

        history = np.column_stack([history, image_mean(before.power / rate / before.scale).ravel()])
        later = history[:, min(iteration, 1) :]  # The first entry only shows the start's blur.
        recent = later[:, -2:].mean(axis=1)
        has_settled = iteration + 1 >= schedule.fewest_iterations
        going = np.full(len(x), iteration < last)
        if has_settled and iteration % 2:
            going &= (recent < _PROGRESS * history[:, -6:-4].mean(axis=1)) & (recent > _EXACT)
        if tol and iteration:
            going &= (image_std(x - estimates[-2]) ** 2 > tol**2 * before.scale).ravel()
        if going.all():
            continue

        # In a run that is cut short, the first two thirds of the estimates are still far off.
        count = schedule.averaged if has_settled else iteration // 3 + 1
        mean = np.mean(list(estimates)[-count:], axis=0)
        exactness = np.maximum(1 - _NOISY * before.noise_power / (before.power + 1e-20), 0)
        images = mean + exactness * (sensor.project(mean, before.data) - mean)
        solution.images[active] = bounds.project(images)
        error = history[:, -min(count, 4) :].mean(axis=1)[:, None] * before.scale[..., 0, 0]
        solution.error[active] = np.sqrt(error)
        solution.sigma[active] = np.sqrt(image_mean(state.variance)[..., 0, 0], dtype=np.float64)
        residual = sensor.forward(before.residual)
        total = sensor.csr * x[0].size * error
        solution.squared_errors[active] = residual**2 * (
            total / (row_dot(residual, residual) + 1e-30)
        )
        lowest = later.min(axis=1) * (1 + _CHANCE / sensor.n_measurements)
        ceiling = 2 * np.minimum(lowest, later[:, :3].max(axis=1)) + _EXACT
        solution.converged[active] = recent < ceiling
        if not going.any():
            break
        state = state.take(going)
        active, odds, history = (values[going] for values in (active, odds, history))
        estimates = deque((estimate[going] for estimate in estimates), schedule.averaged)
    return solution
