"""What a sensing does to errors, found by probing it. P is the projection on its rows."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_PROBED_VALUES = 30_000
_SMOOTH_BAND = 0.15  # The share of each axis's frequencies that a smooth image has.
_MOST_RATE = 0.7  # Above this, message passing cannot tell noise from its own error.
_MOST_NOISE_GAIN = 8  # Above this, inverting the sensing magnifies its noise too much.
_ILL_CONDITIONED = 2.0  # From this magnification of noise on, a sensing counts as ill-conditioned.


class Coherence(NamedTuple):
    """Properties of a sensor. The maps are constant on each part that is measured separately."""

    rate: Array  # Independent measurements per pixel.
    noise_gain: Array  # The power that white noise of variance 1 leaves in a back-projection.
    mean_share: Array  # The share of a constant that P keeps.
    #: Whether P acts on images as a random projection would, so that it leaves white errors.
    incoherent: bool


def rate_of(sensor: Sensor) -> Array:
    """Return ``Coherence.rate``, which needs no probing."""

    def count() -> Array:
        counts = np.ones((1, sensor.n_measurements), np.float32)
        if sensor.row_energy is not None:
            counts = sensor.row_energy * sensor.solve(counts)
        return np.asarray(np.clip(sensor.local_density(counts), 1e-4, 1))

    return sensor.memo.get("rate", count)


def _probe(sensor: Sensor) -> Coherence:
    def project(images: Array) -> Array:
        return sensor.back_project(sensor.forward(images.astype(np.float32)))

    rng = np.random.RandomState(0)
    _, h, w = sensor.shape
    count = min(-(-_PROBED_VALUES // math.prod(sensor.shape)), 64)
    rate = rate_of(sensor)
    ones = np.ones((1, sensor.n_measurements), np.float32)
    energy = sensor.row_energy
    if energy is None:
        noise = rng.standard_normal((count, sensor.n_measurements)).astype(np.float32)
        noise_gain = sensor.local_mean(sensor.back_project(noise) ** 2).mean(axis=0, keepdims=True)
    else:
        noise_gain = sensor.local_density(energy * sensor.solve(ones) ** 2)
    mean_share = sensor.local_mean(project(np.ones((1, *sensor.shape))))

    # P's diagonal is as even as the rate, unless it favours some pixels, as a mask does.
    signs = rng.choice(np.array([-1, 1], np.float32), (2, count, *sensor.shape))
    uneven = np.mean(np.prod([z * project(z) - rate for z in signs], axis=0))
    # Among smooth images P is the rate times the identity, unless it favours some of them.
    band = np.outer(np.arange(h) <= _SMOOTH_BAND * h, np.arange(w) <= _SMOOTH_BAND * w)

    def smooth(images: Array) -> Array:
        images = fft.idctn(band * fft.dctn(images, axes=(2, 3)), axes=(2, 3))
        return np.asarray(images - sensor.local_mean(images))

    shading = smooth(signs[0] + signs[1, :, :1])
    partial = np.mean(smooth(project(shading) - rate * shading) ** 2) / (
        np.mean(shading**2) + 1e-12
    )
    spread = float(np.mean(rate * (1 - rate)))
    incoherent = uneven < 0.1 * spread and partial < 0.2 * spread and spread > 1e-3
    return Coherence(rate, noise_gain, mean_share, bool(incoherent))


def coherence(sensor: Sensor) -> Coherence:
    """Return the properties of a sensor that all images share."""
    return sensor.memo.get("coherence", lambda: _probe(sensor))


def leaves_white_errors(sensor: Sensor) -> bool:
    """Tell whether back-projection leaves errors like white noise, as message passing needs."""
    rate = rate_of(sensor).mean()
    if rate >= _MOST_RATE:
        return False
    found = coherence(sensor)
    return bool(found.incoherent and found.noise_gain.mean() < _MOST_NOISE_GAIN * rate)


def magnifies(sensor: Sensor) -> bool:
    """Tell whether the sensing is ill-conditioned, as a blur or a scan is."""
    return sensor.magnification >= _ILL_CONDITIONED


def is_orthogonal(sensor: Sensor) -> bool:
    """Tell whether it measures every pixel once, so that its noise is white in the image too."""
    energy = sensor.row_energy
    size = math.prod(sensor.shape)
    return energy is not None and energy.shape == (size,) and np.allclose(energy, 1, atol=0.05)


def flat_gain(sensor: Sensor) -> float:
    """Return how much more strongly than a pixel the measurements see a broad shape: at least 1."""
    return max(float(np.sqrt(np.mean(sensor.flat_response() ** 2))), 1.0)
