"""Where a solver starts: a smooth estimate, with wide gaps filled from their surroundings.

A signal may be made of tones, which are not smooth, so it gets the spectrum of its own estimate.
"""

import numpy as np
from scipy import fft, ndimage

from skcfa._priors.stationary import Stationary
from skcfa._runtime.types import Array
from skcfa.sensing._krylov import conjugate_gradients
from skcfa.sensing._sensor import Sensor

_STEPS = 25  # Iterations of conjugate gradients.
_REFITS = 6  # The number of times that a signal's spectrum is estimated again.
_UNSEEN = 0.01  # A pixel is unseen if it is measured with less than this share of the mean energy.
# At more than this many pixels from a seen one, the smooth estimate would sink to the image's mean.
_NEAR = 2.0


def _sources(sensor: Sensor) -> tuple[Array, ...]:
    """Return the row and the column that each pixel takes its value from."""
    signs = np.random.RandomState(0).choice(
        np.array([-1, 1], np.float32), (3, sensor.n_measurements)
    )
    energy = np.mean(sensor.adjoint(signs) ** 2, axis=(0, 1))
    distances, nearest = ndimage.distance_transform_edt(
        energy < _UNSEEN * energy.mean(), return_indices=True
    )
    return tuple(np.where(distances > _NEAR, nearest, np.indices(energy.shape)))


def _refit(signals: Array, data: Array, sensor: Sensor, noise: Array | float) -> Array:
    """Return the mean, given the data, of a Gaussian with the signals' own smoothed spectra."""
    mean = signals.mean(axis=3, keepdims=True)
    length = signals.shape[3]
    power = np.abs(fft.rfft(signals - mean, 2 * length)) ** 2 / length
    power = ndimage.uniform_filter1d(power, 3) + 1e-4 * power.mean(axis=3, keepdims=True)
    ridge = noise**2 + 1e-4 * power.mean(axis=(1, 2, 3))[:, None]

    def spread(q: Array) -> Array:
        return np.asarray(fft.irfft(power * fft.rfft(sensor.adjoint(q), 2 * length))[..., :length])

    varied = data - sensor.forward(mean + 0 * signals)
    q = conjugate_gradients(lambda q: sensor.forward(spread(q)) + ridge * q, varied, _STEPS, 1e-3)
    return np.asarray(mean + spread(q))


def first_estimate(data: Array, sensor: Sensor, noise: Array | None) -> Array:
    """Return images to start from, given the standard deviation of each one's measurements."""
    rows, columns = sensor.memo.get("sources", lambda: _sources(sensor))
    # Detail may have been mistaken for noise, so half of the residual is put back.
    images = sensor.project(Stationary().rough(data, sensor, noise, _STEPS), data, 1.0)
    if sensor.shape[1] > 1:
        return np.ascontiguousarray(images[..., rows, columns])
    for _ in range(_REFITS):
        images = _refit(images, data, sensor, 0.0 if noise is None else noise)
    return images
