"""Estimates of the noise level, from the measurements themselves.

Photon counts are ``y = gain · Poisson(A x / gain)``, whose variance is ``gain · A x``. Their
likelihood is approximated by a Gaussian, with variances from an earlier estimate of the image.
"""

import numpy as np

from skcfa._noise.held_out import FEWEST_HELD_OUT, HeldOut
from skcfa._runtime.geometry import blur, row_dot
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_FLOOR = 0.05  # The least variance of a count, over the mean count. Darkness is never certain.
_LEVEL_MARGIN = 2.5  # Counts with more than this times a photon's variance are not single photons.
_TRUSTED = 0.9  # Assuming a little less noise than a residual shows gives the best recovery.
_ABSORBED = 0.38  # The greatest share of the noise that a close fit has taken into its image.
_PROBED_VALUES = 8000  # The number of random values that a sensor is probed with.
_FEWEST_IGNORED = 24  # Fewer directions than this give no usable estimate of the noise.
_FEWEST_LEVELS = 32  # Measurements that take fewer values may well be exact.
_SHARE = 0.4
_QUANTILE = 0.5244  # A standard normal value has a smaller magnitude with probability ``_SHARE``.


def _steps(rows: Array) -> tuple[Array, Array]:
    """Return each row's quantisation step, or 0 if it has none, and its number of levels."""
    gaps = np.diff(np.sort(np.pad(rows, [(0, 0), (0, 1)]), axis=1), axis=1)
    real = gaps > 1e-6 * np.abs(rows).max(axis=1, keepdims=True)
    least = np.where(real, gaps, np.inf).min(axis=1, keepdims=True)
    whole = np.abs(gaps / least - np.round(gaps / least)).max(axis=1) < 0.02
    return np.where(whole & real.any(axis=1), least[:, 0], 0), real.sum(axis=1)


def rounding_noise(rows: Array) -> Array:
    """Return the standard deviation of each row's rounding error, to about three digits."""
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


def count_variances(expected: Array) -> Array:
    """Return the variances of rows of counts, at a gain of 1."""
    floor = _FLOOR * np.abs(expected).mean(axis=1, keepdims=True)
    return np.asarray(np.maximum(expected, 0) + floor + 1e-30)


def shot_noise(counts: Array) -> Array:
    """Return each count's standard deviation if one step is one photon, or 0 without steps."""
    return np.asarray(np.sqrt(_steps(counts)[0][:, None] * count_variances(counts)))


def photon_level(counts: Array, found: float) -> float:
    """Return the typical standard deviation of one image's counts, given an estimate of it.

    If the counts are whole photons, they give it exactly. If one photon spans many steps of a
    converter, the estimate ``found`` is far larger than that, and is used.
    """
    exact = float(np.mean(shot_noise(counts) ** 2))
    return exact**0.5 if found**2 < _LEVEL_MARGIN * exact else found


def noise_map(variance: Array, sensor: Sensor) -> Array:
    """Return the relative noise level at each pixel, given the variance of each measurement."""
    local, even = (
        blur(sensor.adjoint(sensor.prepare(v)), 1.0)
        for v in (variance, np.full_like(variance, variance.mean()))
    )
    floor = 1e-3 * np.abs(even).max() + 1e-30
    return np.asarray(np.sqrt(np.clip((local + floor) / (np.abs(even) + floor), _FLOOR, 1e3)))


def white_noise(sensor: Sensor) -> Array:
    """Return unit-variance white noise with the shape of a few images' measurements."""
    count = min(-(-_PROBED_VALUES // sensor.n_measurements), 32)
    noise = np.random.RandomState(0).standard_normal((count, sensor.n_measurements))
    return sensor.keep(noise.astype(np.float32))


def ignored_part(data: Array, sensor: Sensor) -> Array:
    """Return the part of the measurements in the directions that A all but ignores."""
    return data - sensor.forward(sensor.adjoint(sensor.dual(data, 0.0, thorough=True)))


def ignored_directions(sensor: Sensor) -> float:
    """Return the number of directions that hold only noise, or 0 if there are too few to use."""

    def count() -> float:
        left = ignored_part(white_noise(sensor), sensor)
        return float(row_dot(left, left).mean())

    found = sensor.memo.get("ignored directions", count)
    return found if found >= _FEWEST_IGNORED else 0.0


def noise_in_residual(residual: Array, sensor: Sensor) -> Array | float:
    """Estimate the noise level, ``(n, 1)``, from a residual's part that no image could produce.

    Unlike held-out measurements, this also sees noise that neighbouring measurements share.
    """
    count = ignored_directions(sensor)
    if not count:
        return 0.0
    left = ignored_part(residual, sensor)
    # The fewer such directions there are, the more of their noise a fit absorbs into the image.
    absorbed = _ABSORBED * (1 - count / sensor.n_measurements) ** 2
    return np.asarray((_TRUSTED + absorbed) * np.sqrt(row_dot(left, left) / count))


def blind_noise(data: Array, sensor: Sensor) -> Array:
    """Return the noise level, ``(n, 1)``, of rows that see no pixel, or NaN if those are few."""
    blind = sensor.blind_rows()
    if len(blind) < FEWEST_HELD_OUT:
        return np.full((len(data), 1), np.nan, np.float32)
    return np.asarray(np.sqrt(np.mean(data.take(blind, axis=1) ** 2, axis=1, keepdims=True)))


class NoiseBound:
    """An upper bound on the noise in some whitened ``data``, which each new estimate can lower.

    If its standard deviation ``sigma`` is known, every share of the bound is that. Otherwise no
    share is below ``least``.
    """

    def __init__(self, held: HeldOut, data: Array, sigma: Array | None, least: float) -> None:
        self._held = held
        self._blind = blind_noise(data, held.whole)
        most = 2 * (self._blind if len(held) >= FEWEST_HELD_OUT else np.nan_to_num(self._blind))
        self._least: float | Array = least if sigma is None else sigma
        self._most = most if sigma is None else sigma

    def lower(self, images: Array) -> None:
        """Lower the bound to the images' error in the held-out measurements, which includes it.

        A low quantile of the errors is used, because the smallest ones are mostly noise.
        """
        small = np.quantile(np.abs(self._held.residual(images)), _SHARE, axis=1, keepdims=True)
        # The least of many such estimates is too low by about this factor.
        bias = 1 + 1.5 / len(self._held) ** 0.5
        self._most = np.fmin(self._most, bias * small / _QUANTILE)

    def share(self, share: float | Array) -> Array:
        """Return a share of the bound, but no less than the noise that is known to be there."""
        found = np.fmax(share * self._most, np.minimum(self._blind, self._most))
        return np.asarray(np.maximum(found, self._least), np.float32)
