"""What the measurements show of their noise.

Photon counts are ``y = gain · Poisson(A x / gain)``, whose variance is ``gain · A x``. Their
likelihood is met by Gaussian noise with the variances of an earlier estimate.
"""

import numpy as np

from skcfa._recovery.held_out import FEWEST, HeldOut
from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_FLOOR = 0.05  # Of the mean count: an estimate of darkness is never certain.
_LEVEL_MARGIN = 2.5
_FEWEST_LEVELS = 32  # Measurements that take fewer values may well be exact.
_SHARE, _QUANTILE = 0.4, 0.5244  # This share of a standard normal variable is smaller than that.


def _steps(rows: Array) -> tuple[Array, Array]:
    """Return the step of which all of each row's values are multiples, or 0, and their number."""
    gaps = np.diff(np.sort(np.pad(rows, [(0, 0), (0, 1)]), axis=1), axis=1)
    real = gaps > 1e-6 * np.abs(rows).max(axis=1, keepdims=True)
    least = np.where(real, gaps, np.inf).min(axis=1, keepdims=True)
    whole = np.abs(gaps / least - np.round(gaps / least)).max(axis=1) < 0.02
    return np.where(whole & real.any(axis=1), least[:, 0], 0), real.sum(axis=1)


def rounding(rows: Array) -> Array:
    """Return the deviation that rounding has left in each row, to a few figures."""
    steps, levels = _steps(rows)
    mantissas, exponents = np.frexp(steps * (levels >= _FEWEST_LEVELS) / np.sqrt(12))
    return np.asarray(np.ldexp(mantissas.round(3), exponents))


def check_counts(counts: Array) -> None:
    """Refuse what cannot be counts. Read noise may take a few a little below zero."""
    if counts.min() < -0.2 * counts.max():
        raise ValueError(
            f'noise="poisson" needs counts, but the measurements go down to {counts.min():.3g}. '
            'Pass both of a split pattern\'s, and not their difference, or set noise="auto".'
        )


def variances(expected: Array) -> Array:
    """Return the counts' variances at a gain of 1."""
    return np.asarray(np.maximum(expected, 0) + _FLOOR * np.abs(expected).mean() + 1e-30)


def photon_level(counts: Array, found: float) -> float:
    """Return the usual deviation of one image's counts, given that which was ``found`` in them.

    Whole counts show it exactly, unless they are steps of a converter that a photon spans many of.
    """
    exact = float(_steps(counts)[0][0] * variances(counts).mean())
    return exact**0.5 if found**2 < _LEVEL_MARGIN * exact else found


def noise_map(variance: Array, sensor: Sensor) -> Array:
    """Return the deviation of the measurements that see each pixel, over that of all of them."""
    local, even = (
        blur(sensor.adjoint(sensor.prepare(v)), 1.0)
        for v in (variance, np.full_like(variance, variance.mean()))
    )
    floor = 1e-3 * np.abs(even).max() + 1e-30
    return np.asarray(np.sqrt(np.clip((local + floor) / (np.abs(even) + floor), _FLOOR, 1e3)))


def blind_noise(data: Array, sensor: Sensor) -> Array:
    """Return the deviation, ``(n, 1)``, in rows that see nothing; NaN if they are too few."""
    if len(blind := sensor.blind_rows()) < FEWEST:
        return np.full((len(data), 1), np.nan, np.float32)
    return np.asarray(np.sqrt(np.mean(data.take(blind, axis=1) ** 2, axis=1, keepdims=True)))


class NoiseBound:
    """Noise is part of the error in each measurement that is held out, so those bound it."""

    def __init__(self, held: HeldOut, data: Array, least: float) -> None:
        self._held, self._least, self._blind = held, least, blind_noise(data, held.whole)
        self._bound = 2 * (self._blind if len(held) >= FEWEST else np.nan_to_num(self._blind))

    def lower(self, images: Array) -> None:
        """Lower it by some estimates. Noise shows best where they err least."""
        small = np.quantile(np.abs(self._held.missed(images)), _SHARE, axis=1, keepdims=True)
        # The least of many such figures is low by about this.
        chance = 1 + 1.5 / len(self._held) ** 0.5
        self._bound = np.fmin(self._bound, chance * small / _QUANTILE)

    def share(self, share: float | Array) -> Array:
        """Return a share of it, or what rounding or blind rows show, if that is more."""
        found = np.fmax(share * self._bound, np.minimum(self._blind, self._bound))
        return np.asarray(np.maximum(found, self._least), np.float32)
