"""A sensor whose readings are each multiplied by a weight, so that their noise is even."""

import numpy as np

from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor


class Weighted(Sensor):
    """Its measurements are the user's own readings, not rotated, times ``weights``, ``(1, M)``."""

    def __init__(self, whole: Sensor, weights: Array) -> None:
        self._whole, self._weights, self.disperses = whole, np.float32(weights), whole.disperses
        self.shape, self.gain, self.n_measurements = whole.shape, whole.gain, whole.n_measurements
        ramp = np.arange(self.n_measurements, dtype=np.float32)[None]
        if whole.row_energy is not None and np.allclose(self._unrotate(ramp), ramp):
            self.row_energy = whole.row_energy * np.ravel(self._weights) ** 2

    def _unrotate(self, data: Array) -> Array:
        return np.asarray(self._whole.restore(data) / self.gain, np.float32)

    def _rotate(self, readings: Array) -> Array:
        return self._whole.prepare(readings * np.float64(self.gain))

    def forward(self, images: Array) -> Array:
        return np.asarray(self._unrotate(self._whole.forward(images)) * self._weights)

    def adjoint(self, measurements: Array) -> Array:
        return self._whole.adjoint(self._rotate(measurements * self._weights))

    def prepare(self, measurements: Array) -> Array:
        return super().prepare(measurements * self._weights)

    def precondition(self, right: Array, shift: Array) -> Array:
        if self.row_energy is not None:
            return super().precondition(right, shift)
        # Where A Aᵀ is large the weights factor out of the system, and where it is small they
        # do not matter: this scaling lies between.
        scale = np.sqrt((1 + shift) / (self._weights**2 + shift))
        solved = self._whole.precondition(self._rotate(right * scale), shift)
        return np.asarray(self._unrotate(solved) * scale)

    def local_mean(self, images: Array) -> Array:
        return self._whole.local_mean(images)

    def local_density(self, values: Array) -> Array:
        return self._whole.local_density(values)

    @property
    def part_size(self) -> int:
        return self._whole.part_size

    @property
    def csr(self) -> float:
        return self._whole.csr
