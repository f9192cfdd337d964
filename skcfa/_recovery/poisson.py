"""Photon counts: ``y = gain · Poisson(A x / gain)``, whose variance is ``gain · A x``.

The likelihood is met by Gaussian noise with the variances of an earlier estimate.
"""

import numpy as np

from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_FLOOR = 0.05  # Of the mean reading: an estimate of darkness is never certain.
_LEVEL_MARGIN = 2.5


def check_counts(least: float, most: float) -> None:
    """Refuse readings that cannot be counts. Read noise may take a few a little below zero."""
    if least < -0.2 * most:
        raise ValueError(
            f'noise="poisson" needs counts, but the measurements go down to {least:.3g}. Pass both '
            'readings of split patterns, and not their difference, or set noise="auto".'
        )


def variances(expected: Array) -> Array:
    """Return the readings' variances at a gain of 1."""
    return np.asarray(np.maximum(expected, 0) + _FLOOR * np.abs(expected).mean() + 1e-30)


def _step(readings: Array) -> float:
    """Return the step of which all the readings are multiples, or 0."""
    gaps = np.diff(np.unique(np.append(readings, 0)))
    gaps = gaps[gaps > 1e-6 * np.abs(readings).max()]
    if len(gaps) < 2:
        return float(gaps.sum())
    return (
        float(gaps.min())
        if np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), atol=0.02)
        else 0.0
    )


def photon_gain(counts: Array, estimate: float) -> float:
    """Return what one photon adds to a reading, given an ``estimate`` from the noise.

    Whole counts show it exactly, unless they are steps of a converter that a photon spans many of.
    """
    step = _step(counts)
    return step if estimate < _LEVEL_MARGIN * step else estimate


def noise_map(variance: Array, sensor: Sensor) -> Array:
    """Return the deviation of the readings that see each pixel, over that of all of them."""
    local, even = (
        blur(sensor.adjoint(sensor.prepare(v)), 1.0)
        for v in (variance, np.full_like(variance, variance.mean()))
    )
    floor = 1e-3 * np.abs(even).max() + 1e-30
    return np.asarray(np.sqrt(np.clip((local + floor) / (np.abs(even) + floor), _FLOOR, 1e3)))
