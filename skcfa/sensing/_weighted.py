"""The sensor of measurements that are multiplied by weights, to even out their noise."""

import numpy as np

from skcfa._runtime.geometry import to_planar, to_rows
from skcfa._runtime.types import Array
from skcfa.sensing._dense import DenseSensor
from skcfa.sensing._operator import SMALL_OPERATOR, OperatorSensor
from skcfa.sensing._sensor import Sensor


class _Weighed:
    """A sensor's own measurements, each times its weight, as an operator."""

    def __init__(self, sensor: Sensor, weights: Array) -> None:
        self._sensor = sensor
        self._weights = weights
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
        self._whole = whole
        self.disperses = whole.disperses
        self._squares = (weights * whole.gain / self.gain) ** 2

    def precondition(self, right: Array, shift: Array) -> Array:
        """Apply the unweighted sensor's preconditioner, with the rows' new norms divided out."""
        if self.row_energy is not None:
            return super().precondition(right, shift)
        whole = self._whole
        sizes = np.sqrt((self._squares + shift) / (1 + shift))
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
