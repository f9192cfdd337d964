"""Measurements that are held out of a recovery, to judge it by."""

import weakref

import numpy as np
from scipy import linalg

from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor, without_mean
from skcfa.sensing._subsets import SomeRows, hold_out, ordinary_rows

_CONFIDENCE = 1.5  # Standard errors.
#: Fewer held-out measurements than this say nothing about the noise.
FEWEST_HELD_OUT = 16
_ENOUGH = 300  # The number that a solver holds out, as long as that is within these shares:
_SHARES = (0.05, 0.1)
_PROBED_VALUES = 4000
_TRUSTED = 0.9  # Assuming a little less than a residual shows gives the best recovery.
_ABSORBED = 0.38  # The greatest share of the errors that a close fit has taken into its image.


def improves(new: Array, old: Array) -> Array:
    """Tell, for each row of squared errors, whether the new are smaller by more than chance.

    A measurement that only one side held out has an error of 0 on the other.
    """
    gains = np.asarray(old - new, np.float64)
    return np.asarray(gains.sum(axis=1) > _CONFIDENCE * np.linalg.norm(gains, axis=1))


def _split(sensor: Sensor) -> tuple[Array, Array, SomeRows]:
    seeing = max(sensor.n_measurements - len(sensor.blind_rows()), 1)
    count = float(np.clip(_ENOUGH / seeing, *_SHARES)) * seeing
    kept, held = hold_out(sensor, share=count / sensor.n_measurements)
    return kept, held, SomeRows(weakref.proxy(sensor), kept)  # A cycle would outlive the sensor.


class HeldOut:
    """A split of some whitened measurements. ``data`` and ``sensor`` are those that remain.

    A tenth is held out. With ``just_enough`` it may be fewer, which suits a solver that has to do
    without them for most of its iterations. ``like`` is another sensor with the same rows, whose
    split is to be used.
    """

    def __init__(
        self, data: Array, whole: Sensor, just_enough: bool = False, like: Sensor | None = None
    ) -> None:
        if just_enough:
            self._kept, self._held, self.sensor = whole.memo.get("held out", lambda: _split(whole))
        else:
            self._kept, self._held = hold_out(like or whole)
            self.sensor = SomeRows(whole, self._kept)
        self.whole = whole
        self._data = data
        self.data = data.take(self._kept, axis=1)

    def __len__(self) -> int:
        return len(self._held)

    def residual(self, images: Array) -> Array:
        """Return the errors with which some images predict the held-out measurements."""
        residual = (self.whole.forward(images) - self._data).take(self._held, axis=1)
        if self.whole.left_out is None:
            return residual
        # Leaving a fault out couples them to the others, so a close fit of those would seem to
        # predict them. The coupled part is removed.
        tied = linalg.orth(self.whole.left_out[:, self._held].T)[:, : len(self) // 2]
        return np.asarray(
            (residual - residual @ tied @ tied.T) / (1 - len(tied.T) / len(self)) ** 0.5
        )

    def error(self, images: Array) -> Array:
        """Return the root mean square of ``residual`` for each image, ``(n, 1)``."""
        return np.asarray(np.sqrt(np.mean(self.residual(images) ** 2, axis=1, keepdims=True)))

    def squared_errors(self, images: Array) -> Array:
        """Return ``Solution.squared_errors`` for images that were recovered from ``data``."""
        varied = without_mean(self._data, self.whole)
        squared_errors = np.zeros_like(self._data)
        some, alike = (varied.take(r, axis=1) for r in (self._held, ordinary_rows(self.whole)))
        # The held-out rows stand for all those like them, in proportion to their power.
        weight = row_dot(alike, alike) / (row_dot(some, some) + 1e-12)
        squared_errors[:, self._held] = weight * self.residual(images) ** 2
        return squared_errors

    def completed(self, images: Array, noise: float | Array) -> Array:
        """Return all the measurements, with the held-out ones simulated from images plus noise."""
        data = self.whole.forward(images)
        data += noise * np.random.RandomState(0).standard_normal(data.shape)
        data[:, self._kept] = self.data
        return data


def inconsistency(residual: Array, sensor: Sensor) -> Array:
    """Return the size, ``(n, 1)``, of the errors that no image could explain, or 0 if none show.

    Where measurements overlap, as the views of a scan do, they must agree with one another. An
    inexact sensing breaks that. Its errors are smooth, so held-out measurements miss them.
    """

    def unexplained(values: Array) -> Array:
        left = values - sensor.forward(sensor.adjoint(sensor.dual(values, 0.0, thorough=True)))
        return row_dot(left, left)

    def count_directions() -> float:
        shape = -(-_PROBED_VALUES // sensor.n_measurements), sensor.n_measurements
        noise = np.random.RandomState(0).standard_normal(shape).astype(np.float32)
        return float(unexplained(sensor.keep(noise)).mean())

    count = 0 if sensor.is_factored else sensor.memo.get("overlap", count_directions)
    if count < FEWEST_HELD_OUT:
        return np.zeros((len(residual), 1), np.float32)
    # The fewer such directions there are, the more of their errors a fit absorbs into the image.
    absorbed = _ABSORBED * (1 - count / sensor.n_measurements) ** 2
    return np.asarray((_TRUSTED + absorbed) * np.sqrt(unexplained(residual) / count))
