"""What the measurements show of their noise.

Photon counts are ``y = gain · Poisson(A x / gain)``, whose variance is ``gain · A x``. Their
likelihood is met by Gaussian noise with the variances of an earlier estimate.
"""

import numpy as np

from skcfa._noise.held_out import FEWEST_HELD_OUT, HeldOut
from skcfa._runtime.geometry import blur, row_dot
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_FLOOR = 0.05  # Of the mean count: an estimate of darkness is never certain.
_LEVEL_MARGIN = 2.5
# Of the noise that a close fit leaves: the share that is assumed, as a little less than the truth
# recovers best, and the most that the fit has taken into its image besides.
_TRUSTED, _ABSORBED = 0.9, 0.38
_PROBED_VALUES, _FEWEST_IGNORED = 8000, 24
_FEWEST_LEVELS = 32  # Measurements that take fewer values may well be exact.
_SHARE, _QUANTILE = 0.4, 0.5244  # This share of a standard normal variable is smaller than that.


def _steps(rows: Array) -> tuple[Array, Array]:
    """Return the step of which all of each row's values are multiples, or 0, and their number."""
    gaps = np.diff(np.sort(np.pad(rows, [(0, 0), (0, 1)]), axis=1), axis=1)
    real = gaps > 1e-6 * np.abs(rows).max(axis=1, keepdims=True)
    least = np.where(real, gaps, np.inf).min(axis=1, keepdims=True)
    whole = np.abs(gaps / least - np.round(gaps / least)).max(axis=1) < 0.02
    return np.where(whole & real.any(axis=1), least[:, 0], 0), real.sum(axis=1)


def rounding_noise(rows: Array) -> Array:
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


def count_variances(expected: Array) -> Array:
    """Return the variances of rows of counts, at a gain of 1."""
    floor = _FLOOR * np.abs(expected).mean(axis=1, keepdims=True)
    return np.asarray(np.maximum(expected, 0) + floor + 1e-30)


def shot_noise(counts: Array) -> Array:
    """Return the deviation of each whole count, if a step is a photon; 0 if they have no step."""
    return np.asarray(np.sqrt(_steps(counts)[0][:, None] * count_variances(counts)))


def photon_level(counts: Array, found: float) -> float:
    """Return the usual deviation of one image's counts, given that which was ``found`` in them.

    Whole counts show it exactly, unless they are steps of a converter that a photon spans many of.
    """
    exact = float(np.mean(shot_noise(counts) ** 2))
    return exact**0.5 if found**2 < _LEVEL_MARGIN * exact else found


def noise_map(variance: Array, sensor: Sensor) -> Array:
    """Return the deviation of the measurements that see each pixel, over that of all of them."""
    local, even = (
        blur(sensor.adjoint(sensor.prepare(v)), 1.0)
        for v in (variance, np.full_like(variance, variance.mean()))
    )
    floor = 1e-3 * np.abs(even).max() + 1e-30
    return np.asarray(np.sqrt(np.clip((local + floor) / (np.abs(even) + floor), _FLOOR, 1e3)))


def white_noise(sensor: Sensor) -> Array:
    """Return some rows of it."""
    count = min(-(-_PROBED_VALUES // sensor.n_measurements), 32)
    noise = np.random.RandomState(0).standard_normal((count, sensor.n_measurements))
    return sensor.keep(noise.astype(np.float32))


def ignored_part(data: Array, sensor: Sensor) -> Array:
    """Return the part of the measurements in the directions that A all but ignores."""
    return data - sensor.forward(sensor.adjoint(sensor.dual(data, 0.0, thorough=True)))


def ignored_directions(sensor: Sensor) -> float:
    """Return the number of directions that hold only noise, or 0 if they are too few to tell by."""

    def count() -> float:
        left = ignored_part(white_noise(sensor), sensor)
        return float(row_dot(left, left).mean())

    found = sensor.memo.get("ignored directions", count)
    return found if found >= _FEWEST_IGNORED else 0.0


def noise_in_residual(residual: Array, sensor: Sensor) -> Array | float:
    """Return the noise, ``(n, 1)``, that a residual shows in the directions that no image reaches.

    It takes in errors that neighbours share, which one that is held out alone would hide.
    """
    if not (count := ignored_directions(sensor)):
        return 0.0
    left = ignored_part(residual, sensor)
    # The fewer those directions, the less sharp their edge, and the more of them a fit takes in.
    absorbed = _ABSORBED * (1 - count / sensor.n_measurements) ** 2
    return np.asarray((_TRUSTED + absorbed) * np.sqrt(row_dot(left, left) / count))


def blind_noise(data: Array, sensor: Sensor) -> Array:
    """Return the deviation, ``(n, 1)``, in rows that see nothing; NaN if they are too few."""
    if len(blind := sensor.blind_rows()) < FEWEST_HELD_OUT:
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
