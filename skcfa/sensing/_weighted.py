"""Measurements whose noise differs. Each is weighed so that all have the same."""

import numpy as np
from numpy.typing import ArrayLike

from skcfa._runtime.geometry import to_planar, to_rows
from skcfa._runtime.inputs import as_numbers, finite_range
from skcfa._runtime.measurements import Form, flatten
from skcfa._runtime.types import Array
from skcfa.sensing._dense import DenseSensor
from skcfa.sensing._operator import SMALL_OPERATOR, OperatorSensor
from skcfa.sensing._sensor import Sensor

_MOST_WEIGHT = 100.0  # That of a measurement with no noise at all, beside the quiet ones.
_QUIET = 0.1  # The quantile of the levels at which the quiet measurements are.
# A measurement tells nothing if its noise is this many times theirs, and this share of the signal.
_NOISIER, _DROWNED = 10.0, 0.7


def typical_level(noise: ArrayLike) -> float:
    """Return the deviation that weighed measurements have: the median of those that have any."""
    levels = as_numbers(noise, "noise")
    if not levels.size or finite_range(levels, "noise")[0] < 0:
        raise ValueError("noise must hold a standard deviation, 0 or more, for each measurement.")
    return float(np.median(levels[levels > 0])) if levels.any() else 0.0


def read_levels(noise: ArrayLike, form: Form, n: int = 1) -> Array:
    """Return a row of deviations for all of n images, or one for each, over the real values."""
    levels, shapes = as_numbers(noise, "noise"), form.shapes
    typical_level(levels)
    if not levels.ndim:
        return np.full((1, 1), levels, np.float64)
    if levels.shape not in shapes + [(n, *shape) for shape in shapes]:
        raise ValueError(
            f"noise has shape {levels.shape}, but must be a number, or have a deviation for each "
            f"measurement: {' or '.join(map(str, shapes))}."
        )
    return np.repeat(flatten(levels, form)[0].astype(np.float64), 1 + form.is_complex, axis=1)


def weights_for(levels: Array, measurements: Array | None = None) -> Array | None:
    """Return the weights that give one image's measurements ``typical_level``; None if all have it.

    With the ``measurements``, those that are drowned in their noise get none: a solver would count
    them, and expect more of the image than they hold.
    """
    if (levels == levels[0]).all():
        return None
    typical, least = typical_level(levels), np.quantile(levels[levels > 0], _QUIET) / _MOST_WEIGHT
    if measurements is None:
        return np.asarray(typical / np.maximum(levels, least))
    trust = (least / np.maximum(levels, least)) ** 2
    size = np.sqrt(np.average(measurements**2, 0, trust))
    floored = np.maximum(levels, min(least, size / _MOST_WEIGHT / _NOISIER) or least)
    drowned = floored > max(_NOISIER * np.quantile(floored, _QUIET), _DROWNED * size)
    return np.asarray(typical / floored * ~drowned)


class _Weighed:
    """A sensor's own measurements, each times its weight, as an operator."""

    def __init__(self, sensor: Sensor, weights: Array) -> None:
        self._sensor, self._weights = sensor, weights
        self.shape = len(weights), int(np.prod(sensor.shape))

    def matmat(self, pixels: Array) -> Array:
        images = np.ascontiguousarray(to_planar(pixels.T, self._sensor.shape), np.float32)
        return np.transpose(self._sensor.restore(self._sensor.forward(images)) * self._weights)

    def rmatmat(self, measurements: Array) -> Array:
        data = self._sensor.prepare(measurements.T * self._weights * self._sensor.gain)
        return np.transpose(to_rows(self._sensor.adjoint(data)) * np.float64(self._sensor.gain))


class _WeighedSensor(OperatorSensor):
    def __init__(self, whole: Sensor, weights: Array) -> None:
        super().__init__(_Weighed(whole, weights), whole.shape)
        self._whole, self.disperses = whole, whole.disperses
        self._squares = (weights * whole.gain / self.gain) ** 2

    def precondition(self, right: Array, shift: Array) -> Array:
        """The whole's, between the rows' new sizes."""
        if self.row_energy is not None:
            return super().precondition(right, shift)
        whole, sizes = self._whole, np.sqrt((self._squares + shift) / (1 + shift))
        solved = whole.precondition(whole.prepare(right / sizes * whole.gain), shift)
        return np.asarray(whole.restore(solved) / (sizes * whole.gain), np.float32)

    def local_mean(self, images: Array) -> Array:
        return self._whole.local_mean(images)

    def local_density(self, values: Array) -> Array:
        return self._whole.local_density(values)

    @property
    def part_size(self) -> int:
        return self._whole.part_size


def weigh(sensor: Sensor, weights: Array) -> Sensor:
    """Return the sensor of the user's measurements times their weights."""
    operator = _Weighed(sensor, weights)
    if isinstance(sensor, DenseSensor) or max(operator.shape) <= SMALL_OPERATOR:
        return DenseSensor(operator.rmatmat(np.eye(len(weights))).T, sensor.shape)
    return _WeighedSensor(sensor, weights)
