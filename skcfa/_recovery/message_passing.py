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

import numpy as np

from skcfa._priors.protocols import DenoiserPrior, PixelPrior
from skcfa._runtime.geometry import blur, image_deviation, image_mean
from skcfa._runtime.types import Array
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
    probe_every: int = 5
    #: Between probes, d / (1 - d) follows 1/σ to this power, as D's error falls with σ.
    slope_power: float = 1.15


USUAL = Schedule(10, 4, 0.9, None, 2.0)
#: From a start that knows images like these, with too few measurements to show progress.
GUIDED = Schedule(18, 8, 0.75, 0.7, 1.0)

_MOST_ITERATIONS = 60
_CHANCE = 1000  # Over the number of measurements: how far below its mean a residual may dip.
_PROGRESS = 0.85  # An image goes on while four iterations bring its error below this share.
_EXACT = 1e-5  # A squared error, over the image's variance.
_NOISE_STEP = 0.6
_NOISY = 4
_MOST_SLOPE = 0.9
_PROBE = 0.1  # Its size, over σ.
_FEWEST_MEASUREMENTS = 64  # With fewer in a part, its neighbours help to measure its error.


def message_passing(
    prior: DenoiserPrior,
    bounds: PixelPrior,
    data: Array,
    sensor: Sensor,
    start: Array,
    noise: Array | None,
    schedule: Schedule = USUAL,
) -> tuple[Array, Array, Array, Array]:
    """Recover a batch of images that share their sensing. Each stops on its own.

    Parameters
    ----------
    prior : DenoiserPrior
        D.
    bounds : PixelPrior
        What every pixel must satisfy.
    data : ndarray of shape (n, M)
        The measurements, as ``sensor.prepare`` gives them.
    sensor : Sensor
        A.
    start : ndarray of shape (n, channels, h, w)
        First estimates.
    noise : ndarray of shape (n, 1) or None
        The deviation of each image's noise. None finds it.
    schedule : Schedule
        The damping, and the number of iterations.

    Returns
    -------
    images : ndarray of shape (n, channels, h, w)
    converged : bool ndarray of shape (n,)
    noise : ndarray of shape (n, 1)
        As it was given or found.
    errors : ndarray of shape (n,)
        The deviation of the error in u, as the measurements show it.
    """
    rate, noise_gain, mean_share, *_ = coherence(sensor)
    rng, active = np.random.RandomState(0), np.arange(len(data))
    images, converged = np.empty_like(start), np.zeros(len(data), bool)
    errors = np.zeros(len(data))
    # The first estimate explains the measurements, so they could not measure its error.
    u = blur(start, schedule.start_blur or 1 / np.sqrt(sensor.csr) + 0.5 * (sensor.csr < 1))
    scale = image_deviation(start) ** 2
    known, levels = noise is not None, np.zeros((len(data), 1), np.float32)
    variance = 0 * scale if noise is None else noise[..., None, None] ** 2
    odds, history = 0 * scale, np.zeros((len(data), 0))
    estimates: deque[Array] = deque(maxlen=schedule.averaged)
    reach = np.sqrt(_FEWEST_MEASUREMENTS / sensor.csr) / 3.5

    def local(values: Array) -> Array:
        means = sensor.local_mean(values)
        return blur(means, reach) if sensor.part_size * sensor.csr < _FEWEST_MEASUREMENTS else means

    for done in range(_MOST_ITERATIONS):
        missed = sensor.back_project(data - sensor.forward(u))
        if np.median(mean_share / np.minimum(2 * rate, (1 + rate) / 2)) > 1:
            # D passes a constant whole, so the long step would magnify an error that P sees whole.
            u = u + sensor.local_mean(missed) / np.maximum(mean_share, rate)
            missed = sensor.back_project(data - sensor.forward(u))
        power = local(missed**2)
        noise_power = np.minimum(variance * noise_gain, 0.9 * power)
        error = (power - noise_power) / rate + _EXACT / 10 * scale
        noise_power = variance * noise_gain if known else noise_power
        longest = np.sqrt(np.maximum(schedule.most_level**2 * scale / error - (1 - rate), 0) / rate)
        step = 1 + np.minimum(1 / rate - 1, longest)
        level = np.sqrt(error * (1 - rate + rate * (step - 1) ** 2) + step**2 * noise_power)
        r = u + step * missed

        denoise = prior.denoiser(r, done)
        estimates.append(x := bounds.project(denoise(r, level)))
        if done % schedule.probe_every == 0:
            probe = rng.choice(np.array([-_PROBE, _PROBE], np.float32), sensor.shape) * level
            moved = bounds.project(denoise(r + probe, level)) - x
            slope = np.clip(local(moved / probe), 0, _MOST_SLOPE)
            odds = slope / (1 - slope) * level**schedule.slope_power
        slope = np.minimum(odds / (odds + level**schedule.slope_power), _MOST_SLOPE)
        u = u + schedule.damping * ((x - slope * r) / (1 - slope) - u)
        if not known:
            # x explains the part of u's residual that is error, and leaves what is noise.
            left = sensor.back_project(data - sensor.forward(x))
            weights = 1 / (power / scale + _EXACT) ** 2
            found = image_mean(weights * noise_gain * left * missed) / image_mean(
                weights * noise_gain**2
            )
            variance = np.maximum(variance + _NOISE_STEP * (found - variance), 0)

        history = np.column_stack([history, image_mean(power / rate / scale).ravel()])
        if done + 1 < schedule.fewest_iterations or done % 2 == 0:
            continue
        recent, earlier = history[:, -2:].mean(axis=1), history[:, -6:-4].mean(axis=1)
        going = (recent < _PROGRESS * earlier) & (recent > _EXACT) & (done + 1 < _MOST_ITERATIONS)
        mean = np.mean(estimates, axis=0)
        exactness = np.maximum(1 - _NOISY * noise_power / (power + 1e-20), 0)
        mean += exactness * sensor.back_project(data - sensor.forward(mean))
        images[active] = bounds.project(mean)
        levels[active] = np.sqrt(variance[..., 0, 0])
        errors[active] = np.sqrt(history[:, -4:].mean(axis=1) * scale.ravel())
        lowest = history[:, 1:].min(axis=1) * (1 + _CHANCE / sensor.n_measurements)
        converged[active] = recent < 2 * np.minimum(lowest, history[:, 1:4].max(axis=1)) + _EXACT
        if not going.any():
            break
        active, data, u, scale, variance, odds, history = (
            part[going] for part in (active, data, u, scale, variance, odds, history)
        )
        estimates = deque((x[going] for x in estimates), schedule.averaged)
    return images, converged, levels, errors
