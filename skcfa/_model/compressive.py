"""The Model of a transformer that sees its images through measurements."""

from dataclasses import dataclass
from functools import cached_property

from skcfa._model.model import SCORE_CAP, Model, Output
from skcfa._model.recovery import Recovery
from skcfa._runtime.geometry import decibels, planar_shape, to_planar, to_rows
from skcfa._runtime.types import Array, ImageShape
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import PerImage
from skcfa.sensing._sensor import SomeRows, hold_out


@dataclass(frozen=True, eq=False)
class CompressiveModel(Model):
    """A Model, a camera, and a way of recovering images from it."""

    camera: Camera
    recovery: Recovery
    eta: float | tuple[float, float]  # What the recovery was chosen with.
    value_range: tuple[float, float] | None  # In the user's units, as ``noise`` is.
    noise: float
    in_situ: bool
    emphasis: Array | float = 1.0  # A factor on each filter, for recovery.
    retained: Array | None = None  # The images that ``partial_fit`` remembers.
    n_chosen_on: int = 0  # The number of images that the recovery was chosen on.

    @cached_property
    def _recovery(self) -> Recovery:
        return self.recovery.with_coding(self.filters * self.emphasis, self.coding)

    def __call__(
        self,
        output: Output,
        rows: Array,
        image_shape: ImageShape,
        per_image: PerImage,
        measured: bool,
    ) -> Array:
        truth = None
        if measured:
            rows = rows / self.units.scale
        else:
            truth = self.units.normalize(to_planar(rows, planar_shape(image_shape)))
            rows = self.camera.measure(to_rows(truth), image_shape, per_image)
        data, sensor = self.camera.observe(rows, image_shape, per_image)
        if measured and output == "score":
            kept, held = hold_out(sensor)
            images = self._recovery(data.take(kept, axis=1), SomeRows(sensor, kept)).images
            return decibels((sensor.forward(images) - data).take(held, axis=1), SCORE_CAP)
        codes, images, *_ = self._recovery(data, sensor)
        return self._finish(output, images, codes, truth)
