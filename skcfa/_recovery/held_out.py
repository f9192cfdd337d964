"""Measurements that are held out, and the one comparison that is made on them."""

import weakref

import numpy as np
from scipy import linalg

from skcfa._dictionary.admm import Solution
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor, without_mean
from skcfa.sensing._subsets import SomeRows, hold_out, ordinary_rows

_CONFIDENCE = 1.5  # Standard errors.
#: Fewer measurements than this tell nothing of the noise.
FEWEST = 16
_ENOUGH, _SHARES = 300, (0.05, 0.1)  # A solver holds out this many, within these shares.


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
    """Some of the measurements, to judge images by. ``data`` and ``sensor`` are the rest.

    They are a tenth, or for a solver ``just_enough``, as it has to do without them for a while.
    """

    def __init__(self, data: Array, whole: Sensor, just_enough: bool = False) -> None:
        if just_enough:
            self._kept, self._held, self.sensor = whole.memo.get("held out", lambda: _split(whole))
        else:
            self._kept, self._held = hold_out(whole)
            self.sensor = SomeRows(whole, self._kept)
        self.whole, self._data, self.data = whole, data, data.take(self._kept, axis=1)

    def __len__(self) -> int:
        return len(self._held)

    def missed(self, images: Array) -> Array:
        """Return the errors with which some images predict them."""
        missed = (self.whole.forward(images) - self._data).take(self._held, axis=1)
        if self.whole.left_out is None:
            return missed
        # What is left out ties them to the others, so a close fit of those would seem to predict.
        tied = linalg.orth(self.whole.left_out[:, self._held].T)[:, : len(self) // 2]
        return np.asarray((missed - missed @ tied @ tied.T) / (1 - len(tied.T) / len(self)) ** 0.5)

    def error(self, images: Array) -> Array:
        """Return the root of the mean square of those, ``(n, 1)``."""
        return np.asarray(np.sqrt(np.mean(self.missed(images) ** 2, axis=1, keepdims=True)))

    def misses(self, images: Array) -> Array:
        """Return ``Solution.misses``. Each stands for others like it, in proportion to its size."""
        varied, misses = without_mean(self._data, self.whole), np.zeros_like(self._data)
        some, alike = (varied.take(r, axis=1) for r in (self._held, ordinary_rows(self.whole)))
        weight = row_dot(alike, alike) / (row_dot(some, some) + 1e-12)
        misses[:, self._held] = weight * self.missed(images) ** 2
        return misses

    def reported(self, solution: Solution, trial: Array, noise: Array) -> Solution:
        """Return a solution with its ``noise``, and the errors of a ``trial`` made without them."""
        errors = np.hstack([self.error(trial), noise])
        return solution._replace(errors=errors, misses=self.misses(trial))

    def completed(self, images: Array, noise: float | Array) -> Array:
        """Return the ``whole`` sensor's data, with those of images plus noise where held out."""
        data = self.whole.forward(images)
        data += noise * np.random.RandomState(0).standard_normal(data.shape)
        data[:, self._kept] = self.data
        return data
