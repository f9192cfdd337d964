"""A fitted sensing, for images of whatever size it allows."""

from dataclasses import dataclass, field, replace

import numpy as np

from skcfa._runtime.geometry import planar_shape, to_rows
from skcfa._runtime.measurements import Form, to_real
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.units import Units
from skcfa.sensing._block import BlockSensing
from skcfa.sensing._dispatch import Sensing, form_of, make_sensor, measure, steady, widen
from skcfa.sensing._operator import OperatorSensor
from skcfa.sensing._per_image import PerImageSensor, pad_rows
from skcfa.sensing._resolve import PerImage, draw_sensing, read_sensing
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._weighted import weigh

_VALIDATION_SIDE = 64


@dataclass(frozen=True, eq=False)
class Camera:
    """A sensing and its factorisations. One drawn by ``name`` is redrawn at other sizes."""

    sensing: Sensing | None  # None if each image brings its own, or until it is drawn.
    image_shape: ImageShape
    name: str | None = None
    csr: float = 1.0
    seed: int = 0
    weights: Array | None = None  # Of each measurement, if their noise differs.
    memo: Memo = field(default_factory=lambda: Memo(4), repr=False)

    def sensing_for(self, image_shape: ImageShape) -> Sensing:
        """Return the user's sensing for images of a shape."""
        if self.sensing is None and self.name is None:
            raise ValueError(
                "Each image had its own matrix in fit, so there is no shared one. Pass "
                "sensing=matrices here too."
            )
        same = planar_shape(image_shape) == planar_shape(self.image_shape)
        if (name := self.name) is None or (same and self.sensing is not None):
            return self.sensing
        return self.memo.get(
            ("sensing", image_shape), lambda: draw_sensing(name, self.csr, image_shape, self.seed)
        )

    def with_sensing(self, sensing: Sensing | str) -> "Camera":
        """Return a camera with another of the user's sensings, or one drawn by that name."""

        def build() -> tuple[object, Camera]:
            if isinstance(sensing, str):
                drawn = draw_sensing(sensing, self.csr, self.image_shape, self.seed)
                return sensing, replace(self, sensing=drawn, name=sensing, memo=Memo(4))
            return sensing, replace(self, sensing=read_sensing(sensing), name=None, memo=Memo(4))

        # The sensing is kept with its camera, so that no other object can come to have its id.
        return self.memo.get(("other", id(sensing)), build)[1]

    def with_weights(self, weights: Array | None) -> "Camera":
        """Return the camera for measurements with other levels of noise."""
        if weights is None and self.weights is None:
            return self
        return replace(self, weights=weights, memo=Memo(4))

    def wider(self) -> tuple["Camera", tuple[slice, ...]] | None:
        """Return the camera of all that is seen, and the frame in that, if it is more."""

        def build() -> tuple[Camera, tuple[slice, ...]] | None:
            if (found := widen(self.sensing)) is None:
                return None
            sides = iter(side for side in found[0].image_shape if side > 1)  # type: ignore[union-attr]
            shape = tuple(next(sides) if side > 1 else 1 for side in self.image_shape)
            return replace(self, sensing=found[0], image_shape=shape, memo=Memo(4)), found[1]

        return self.memo.get("wider", build)

    def forms(self, image_shape: ImageShape, per_image: PerImage = None) -> list[Form]:
        """Return the measurements' form, or each image's, if the sensing suits the shape."""
        return [form_of(s, image_shape) for s in per_image or [self.sensing_for(image_shape)]]

    def count(self, image_shape: ImageShape, per_image: PerImage = None) -> int:
        """Return the number of real values in an image's measurements."""
        return max(form.size * (1 + form.is_complex) for form in self.forms(image_shape, per_image))

    def validation_shape(self) -> ImageShape:
        """Return a shape small enough to try things at, if the sensing allows another."""
        resizes = self.name is not None or isinstance(self.sensing, BlockSensing)
        if not resizes or self.weights is not None:
            return self.image_shape
        flat = len(self.image_shape) == 1
        blocks = getattr(self.sensing, "block_shape", (1, 1))
        wanted = _VALIDATION_SIDE**2 if planar_shape(self.image_shape)[1] == 1 else _VALIDATION_SIDE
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
        measurements = measurements if per_image else steady(self.sensing, measurements)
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
        shape, weights = planar_shape(image_shape), self.weights
        if weights is not None:
            if len(weights) != self.count(image_shape, per_image):
                raise ValueError(
                    "noise has a level for each measurement of fit, and these differ in "
                    'number. Set noise to their levels, to one number or to "auto".'
                )
            measurements = measurements * weights
        if per_image:
            sensors = [self._sensor(sensing, image_shape) for sensing in per_image]
            sensor = PerImageSensor(sensors) if sensors[1:] else sensors[0]
        else:
            sensing = self.sensing_for(image_shape)
            sensor = self.memo.get(shape, lambda: self._sensor(sensing, image_shape))
        return sensor.prepare(measurements), sensor

    def _sensor(self, sensing: Sensing, image_shape: ImageShape) -> Sensor:
        sensor = make_sensor(sensing, planar_shape(image_shape))
        form = form_of(sensing, image_shape)
        offsets = to_real(np.outer([1, 1j] if form.is_complex else [1.0], np.ones(form.size)))
        if self.weights is not None:
            sensor, offsets = weigh(sensor, self.weights), offsets * self.weights
            sensor.weights = self.weights
        sensor.offsets, sensor.sensing = offsets, sensing
        if form.detectors > 1 and isinstance(sensor, OperatorSensor):  # Its rows are the user's.
            sensor.groups = np.arange(sensor.n_measurements) // 2 % (form.size // form.detectors)
        return sensor
