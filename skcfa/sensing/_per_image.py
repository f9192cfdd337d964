"""A different sensor for each image of a batch."""

from collections.abc import Callable, Sequence

import numpy as np

from skcfa._runtime.types import Array, Index
from skcfa.sensing._sensor import Sensor


def pad_rows(rows: Sequence[Array], width: int) -> Array:
    """Stack ``(1, m)`` arrays, with zeros after those that are shorter than ``width``."""
    return np.concatenate([np.pad(row, [(0, 0), (0, width - row.shape[1])]) for row in rows])


class PerImageSensor(Sensor):
    """Images that have fewer measurements than others are given rows of zeros."""

    def __init__(self, sensors: Sequence[Sensor], width: int | None = None) -> None:
        self._sensors, self.shape = sensors, sensors[0].shape
        self.n_measurements = width or max(sensor.n_measurements for sensor in sensors)
        self.gain = (
            np.array([[sensor.gain] for sensor in sensors]) if sensors[1:] else sensors[0].gain
        )
        energies = [sensor.row_energy[None] for sensor in sensors if sensor.row_energy is not None]
        if len(energies) == len(sensors):
            energy = pad_rows(energies, self.n_measurements)
            self.row_energy = energy if sensors[1:] else energy[0]

    def _each(self, apply: Callable[[Sensor, Array], Array], rows: Array) -> list[Array]:
        sensors = list(self._sensors) * (len(rows) if self.shared else 1)
        return [apply(sensor, row[None]) for sensor, row in zip(sensors, rows, strict=True)]

    def forward(self, images: Array) -> Array:
        return pad_rows(self._each(lambda s, x: s.forward(x), images), self.n_measurements)

    def adjoint(self, measurements: Array) -> Array:
        return np.concatenate(
            self._each(lambda s, y: s.adjoint(y[:, : s.n_measurements]), measurements)
        )

    def prepare(self, measurements: Array) -> Array:
        rows = self._each(lambda s, y: s.prepare(y[:, : s.n_measurements]), measurements)
        return pad_rows(rows, self.n_measurements)

    def keep(self, data: Array) -> Array:
        rows = self._each(lambda s, y: s.keep(y[:, : s.n_measurements]), data)
        return pad_rows(rows, self.n_measurements)

    def take(self, index: Index) -> Sensor:
        if self.shared:
            return self
        chosen: list[Sensor] = [self._sensors[i] for i in np.arange(len(self._sensors))[index]]
        if len(chosen) == 1 and chosen[0].n_measurements == self.n_measurements:
            return chosen[0]
        return PerImageSensor(chosen, self.n_measurements)

    @property
    def shared(self) -> bool:
        return len(self._sensors) == 1


def each_image(data: Array, sensor: Sensor) -> list[tuple[Array, Sensor]]:
    """Return every image's measurements, with the sensor that is its alone."""
    return [(data[i : i + 1], sensor.take(slice(i, i + 1))) for i in range(len(data))]
