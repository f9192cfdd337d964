"""A different sensing for each image of a batch."""

from collections.abc import Callable, Sequence
from itertools import cycle

import numpy as np

from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, ImageShape, Index, Shape
from skcfa.sensing._base import Sensing
from skcfa.sensing._sensor import Sensor


def pad_rows(rows: Sequence[Array], width: int) -> Array:
    """Stack ``(1, m)`` arrays, with zeros after those that are shorter than ``width``."""
    return np.concatenate([np.pad(row, [(0, 0), (0, width - row.shape[1])]) for row in rows])


class PerImageSensing(Sensing):
    """The sensings of a batch, one for each image.

    An image with fewer measurements than the others has its row padded with zeros.
    """

    fixes_shape = False

    def __init__(self, members: Sequence[Sensing]) -> None:
        self.members = members
        longest = max(members, key=lambda member: member.n_values)
        super().__init__(longest.image_shape, longest.shape[0], longest.dtype)
        self._memo = Memo(4)

    @property
    def planar_shape(self) -> Shape:
        return self.members[0].planar_shape

    def for_shapes(self, image_shapes: Sequence[ImageShape]) -> "PerImageSensing":
        """Check each sensing against its image's shape. One shape stands for all the images."""
        pairs = zip(self.members, cycle(image_shapes))
        return PerImageSensing([member.for_shape(shape) for member, shape in pairs])

    def take(self, index: Index) -> "PerImageSensing":
        return PerImageSensing([self.members[i] for i in np.arange(len(self.members))[index]])

    def measure(self, rows: Array) -> Array:
        """Measure each row with its own sensing. A single row is measured with every one."""
        rows = np.broadcast_to(rows, (len(self.members), rows.shape[1]))
        pairs = zip(self.members, rows, strict=True)
        return pad_rows([member.measure(row[None].copy()) for member, row in pairs], self.n_values)

    def implied_shape(self) -> ImageShape:
        return self.members[0].implied_shape()

    def likely_mistakes(self) -> str:
        return self.members[0].likely_mistakes()

    def widened(self) -> None:
        return None

    def _make_sensor(self, weights: Array | None) -> Sensor:
        sensors = [member._make_sensor(weights) for member in self.members]
        return PerImageSensor(sensors) if len(sensors) > 1 else sensors[0]


class PerImageSensor(Sensor):
    """The sensors of a batch, one for each image, padded with rows of zeros to one size."""

    def __init__(self, sensors: Sequence[Sensor], width: int | None = None) -> None:
        self._sensors = sensors
        self.shape = sensors[0].shape
        self.n_measurements = width or max(sensor.n_measurements for sensor in sensors)
        self.gain = (
            np.array([[sensor.gain] for sensor in sensors]) if sensors[1:] else sensors[0].gain
        )
        self.sensing = None if sensors[1:] else sensors[0].sensing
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

    def restore(self, data: Array) -> Array:
        rows = self._each(lambda s, y: s.restore(y[:, : s.n_measurements]), data)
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
    """Split a batch into one pair of measurements and sensor for each image."""
    return [(data[i : i + 1], sensor.take(slice(i, i + 1))) for i in range(len(data))]
