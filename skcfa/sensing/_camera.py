"""A fitted sensing, for images of whatever size it allows."""

from dataclasses import dataclass, field

import numpy as np

from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, ImageShape
from skcfa.sensing._block import BlockSensing
from skcfa.sensing._dispatch import Sensing, count_measurements, make_sensor, measure
from skcfa.sensing._resolve import PerImage, draw_sensing
from skcfa.sensing._sensor import PerImageSensor, Sensor

_TRIAL_SIDE = 64


@dataclass(frozen=True, eq=False)
class Camera:
    """A sensing and its factorisations. One drawn by ``name`` is redrawn at other sizes."""

    sensing: Sensing | None  # None if each image brings its own.
    image_shape: ImageShape
    name: str | None = None
    csr: float = 1.0
    seed: int = 0
    memo: Memo = field(default_factory=lambda: Memo(4), repr=False)

    def sensing_for(self, image_shape: ImageShape) -> Sensing:
        """Return the user's sensing for images of a shape."""
        if self.sensing is None:
            raise ValueError(
                "Each image had its own matrix in fit, so there is no shared one. Pass "
                "sensing=matrices here too."
            )
        if (name := self.name) is None or planar_shape(image_shape) == planar_shape(
            self.image_shape
        ):
            return self.sensing
        return self.memo.get(
            ("sensing", image_shape), lambda: draw_sensing(name, self.csr, image_shape, self.seed)
        )

    def count(self, image_shape: ImageShape, per_image: PerImage = None) -> int:
        """Return the number of measurements, having checked that the sensing suits the shape."""
        sensing = per_image[0] if per_image else self.sensing_for(image_shape)
        return count_measurements(sensing, image_shape)

    def trial_shape(self) -> ImageShape:
        """Return a shape small enough to try things at, if the sensing allows another."""
        if self.name is None and not isinstance(self.sensing, BlockSensing):
            return self.image_shape
        flat = len(self.image_shape) == 1
        blocks = getattr(self.sensing, "block_shape", (1, 1))
        wanted = _TRIAL_SIDE**2 if flat else _TRIAL_SIDE
        sides = [
            min(side, block * max(round(wanted / block), 2))
            for side, block in zip(self.image_shape, blocks[flat:], strict=False)
        ]
        return (*sides, *self.image_shape[2:])

    def measure(self, rows: Array, image_shape: ImageShape, per_image: PerImage = None) -> Array:
        """Return the user's measurements of row-major images."""
        shape = planar_shape(image_shape)
        if not per_image:
            return measure(self.sensing_for(image_shape), rows, shape)
        pairs = zip(per_image, rows, strict=True)
        return np.concatenate([measure(sensing, row[None], shape) for sensing, row in pairs])

    def observe(
        self, measurements: Array, image_shape: ImageShape, per_image: PerImage = None
    ) -> tuple[Array, Sensor]:
        """Return the user's measurements as the solvers take them, and their sensor."""
        shape = planar_shape(image_shape)
        sensor = (
            PerImageSensor([make_sensor(sensing, shape) for sensing in per_image])
            if per_image
            else self.memo.get(shape, lambda: make_sensor(self.sensing_for(image_shape), shape))
        )
        return sensor.prepare(measurements), sensor
