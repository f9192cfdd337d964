"""A decoder: dense layers that were trained to map one set of measurements to the image.

With only a few dozen measurements, knowing the kind of image matters more than any local structure
does. If it was trained with labels, the last hidden layer also predicts the class.
"""

from dataclasses import dataclass, field

import numpy as np

from skcfa._kernels.matrix import Matrix
from skcfa._priors.protocols import GaussianPrior
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, Shape, Weights
from skcfa.sensing._sensor import Sensor

HIDDEN = ("first", "second", "third")
_LEAST_SEEN = 0.6  # The share of the patterns that a sensor must measure.


@dataclass(frozen=True, eq=False)
class Decoder:
    """A trained decoder. In ``weights``, the layer "first" has the bias "first bias", and so on."""

    patterns: Array  # (M, channels, h, w), mixed so that their measurements are white.
    weights: Weights
    memo: Memo = field(default_factory=lambda: Memo(8), init=False, repr=False)

    @property
    def n_classes(self) -> int:
        """The number of classes that it scores, or 0 if it was trained without labels."""
        return len(self.weights.get("classes bias", ()))

    def pixels(self, images: Array) -> Array:
        """Measure some images with the patterns, and return what the decoder makes of that."""
        return self._run(images, "pixels").reshape(images.shape)

    def class_scores(self, images: Array) -> Array:
        """Measure some images with the patterns, and return the decoder's score for each class."""
        return self._run(images, "classes")

    def _run(self, images: Array, output: str) -> Array:
        rows = self.patterns.reshape(len(self.patterns), -1)
        values = self.memo.get("patterns", lambda: Matrix(rows.T))(images)
        for name in (*HIDDEN, output):
            layer = self.memo.get(name, lambda: Matrix(self.weights[name]))  # noqa: B023
            values = layer(values) + self.weights[f"{name} bias"]
            values = np.maximum(values, 0) if name in HIDDEN else values
        return values

    def suits(self, sensor: Sensor) -> bool:
        """Tell whether a sensor measures most of what the patterns do."""
        if not sensor.shared or sensor.shape != self.patterns.shape[1:]:
            return False

        def share() -> float:
            basis = np.linalg.qr(self.patterns.reshape(len(self.patterns), -1).T)[0].T
            seen = sensor.back_project(sensor.forward(basis.reshape(self.patterns.shape)))
            return float(np.sum(seen**2)) / len(basis)

        return self.memo.get(sensor, share) > _LEAST_SEEN


@dataclass(frozen=True, eq=False)
class Decoded:
    """A Gaussian prior whose estimate is improved by a decoder."""

    gaussian: GaussianPrior  # It supplies any measurements that are missing.
    decoder: Decoder
    #: The decoder's share of the estimate. The rest is the Gaussian's own.
    share: float = 1.0

    def suits(self, shape: Shape) -> bool:
        return self.gaussian.suits(shape)

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        images = self.gaussian.estimate(measurements, sensor)
        if not self.decoder.suits(sensor):
            return images
        decoded = self.decoder.pixels(sensor.project(images, measurements))
        return self.share * decoded + (1 - self.share) * images
