"""A fitted sensing, for images of whatever size it allows."""

from dataclasses import dataclass, field

import numpy as np

from skcfa._runtime.geometry import planar_shape, to_rows
from skcfa._runtime.measurements import Form, to_real
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.units import Units
from skcfa.sensing._block import BlockSensing
from skcfa.sensing._dispatch import Sensing, form_of, make_sensor, measure
from skcfa.sensing._per_image import PerImageSensor, pad_rows
from skcfa.sensing._resolve import PerImage, draw_sensing, read_sensing
from skcfa.sensing._sensor import Sensor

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

    def with_sensing(self, sensing: Sensing | str) -> "Camera":
        """Return a camera with another of the user's sensings, or one drawn by that name."""

        def build() -> tuple[object, Camera]:
            if isinstance(sensing, str):
                drawn = draw_sensing(sensing, self.csr, self.image_shape, self.seed)
                return sensing, Camera(drawn, self.image_shape, sensing, self.csr, self.seed)
            return sensing, Camera(
                read_sensing(sensing), self.image_shape, None, self.csr, self.seed
            )

        # The sensing is kept with its camera, so that no other object can come to have its id.
        return self.memo.get(("other", id(sensing)), build)[1]

    def forms(self, image_shape: ImageShape, per_image: PerImage = None) -> list[Form]:
        """Return the measurements' form, or each image's, if the sensing suits the shape."""
        return [form_of(s, image_shape) for s in per_image or [self.sensing_for(image_shape)]]

    def count(self, image_shape: ImageShape, per_image: PerImage = None) -> int:
        """Return the number of real values in an image's measurements."""
        return max(form.size * (1 + form.is_complex) for form in self.forms(image_shape, per_image))

    def trial_shape(self) -> ImageShape:
        """Return a shape small enough to try things at, if the sensing allows another."""
        if self.name is None and not isinstance(self.sensing, BlockSensing):
            return self.image_shape
        flat = len(self.image_shape) == 1
        blocks = getattr(self.sensing, "block_shape", (1, 1))
        wanted = _TRIAL_SIDE**2 if planar_shape(self.image_shape)[1] == 1 else _TRIAL_SIDE
        sides = [
            min(side, block * max(round(wanted / block), 2))
            for side, block in zip(self.image_shape, blocks[flat:], strict=False)
        ]
        return (*sides, *self.image_shape[2:])

    def measure(self, rows: Array, image_shape: ImageShape, per_image: PerImage = None) -> Array:
        """Return the user's measurements of row-major images, as real values."""
        shape = planar_shape(image_shape)
        if not per_image:
            return to_real(measure(self.sensing_for(image_shape), rows, shape))
        pairs = zip(per_image, rows, strict=True)
        return pad_rows(
            [to_real(measure(s, row[None], shape)) for s, row in pairs],
            self.count(image_shape, per_image),
        )

    def normalize(
        self, measurements: Array, units: Units, image_shape: ImageShape, per_image: PerImage = None
    ) -> Array:
        """Turn the measurements of the user's images into those of the same images in our units."""
        shape, count = planar_shape(image_shape), len(per_image or [None])
        if np.any(units.offset):
            pedestal = to_rows(units.restore(np.zeros((count, *shape))))
            measurements = measurements[:, : self.count(image_shape, per_image)]
            measurements = measurements - self.measure(pedestal, image_shape, per_image)
        if np.ndim(units.gains):
            gains = self.gains_of_rows(np.asarray(units.gains), image_shape, per_image)
            if gains is None:
                raise ValueError(
                    "This sensing mixes channels that fit scaled apart. Call fit again, with it."
                )
            measurements = measurements / gains
        return measurements / units.scale

    def gains_of_rows(
        self, gains: Array, image_shape: ImageShape, per_image: PerImage = None
    ) -> Array | None:
        """Return the gain of the channel that each measurement sees; None if some see several."""
        shape = (len(per_image or [None]), *planar_shape(image_shape))
        ratios = []
        for probe in 1 + np.random.RandomState(0).random_sample((2, *shape)):
            plain, scaled = (
                self.measure(to_rows(x), image_shape, per_image) for x in (probe, gains * probe)
            )
            ratios.append(np.divide(scaled, plain, out=np.ones_like(plain), where=plain != 0))
        return ratios[0] if np.allclose(ratios[0], ratios[1], rtol=1e-3, atol=0) else None

    def observe(
        self, measurements: Array, image_shape: ImageShape, per_image: PerImage = None
    ) -> tuple[Array, Sensor]:
        """Return the user's measurements as the solvers take them, and their sensor."""
        shape = planar_shape(image_shape)
        if per_image:
            sensors = [make_sensor(sensing, shape) for sensing in per_image]
            sensor = PerImageSensor(sensors) if sensors[1:] else sensors[0]
        else:
            sensor = self.memo.get(shape, lambda: make_sensor(self.sensing_for(image_shape), shape))
        return sensor.prepare(measurements), sensor
