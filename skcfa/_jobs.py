"""What a worker does with a batch of a fitted estimator's input."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from skcfa._convolution.operator import Convolution
from skcfa._features import Pooling
from skcfa._geometry import planar_shape, to_planar, to_rows
from skcfa._learning.prior import decibels
from skcfa._solvers.gaussian import Sharpened
from skcfa._solvers.problems import Coding, Recovery
from skcfa._typing import Array, Shape
from skcfa.sensing._camera import Camera
from skcfa.sensing._sensor import SomeRows, hold_out

Output = Literal["images", "codes", "pooled", "score"]

_SCORE_CAP = 100.0


def user_codes(filters: Array, shape: Shape, codes: Array) -> Array:
    """Turn the solver's codes into ``(n, n_filters, rows, columns, banks)``."""
    return np.moveaxis(Convolution(filters, shape).unpack(codes), 1, -1)


@dataclass(frozen=True)
class Job:
    """From rows in the user's units to one kind of output, for a learner of clean images."""

    output: Output
    scale: float
    coding: Coding
    grid: tuple[int, int]

    def __call__(self, rows: Array, image_shape: tuple[int, ...], own: list[Any] | None) -> Array:
        truth = to_planar(rows / self.scale, planar_shape(image_shape)).astype(np.float32)
        codes, images, *_ = self.coding(truth)
        return self._finish(images, codes, truth)

    def _finish(self, images: Array, codes: Array | None, truth: Array | None) -> Array:
        if self.output == "pooled":
            return np.asarray(Pooling(self.coding.filters, self.grid, images).features)
        if self.output == "score":
            return decibels(images - truth, _SCORE_CAP)
        if self.output == "images":
            return to_rows(images) * np.float64(self.scale)
        codes = self.coding(images).codes if codes is None else codes
        return user_codes(self.coding.filters, images.shape[1:], codes) * np.float64(self.scale)


@dataclass(frozen=True)
class CompressiveJob(Job):
    """The same, by way of measurements."""

    camera: Camera
    recovery: Recovery
    measured: bool

    def _recovery_for(self, shape: Shape) -> Recovery:
        """Statistics that were learned pixel by pixel say nothing about images of another size."""
        old = self.recovery
        if not old.gaussian.token or shape == planar_shape(self.camera.image_shape):
            return old
        assert old.prior is not None
        trust = float(not old.prior.pull)
        prior = replace(old.prior, gaussian=10.0, trust=trust, blend=0.0, horizon=np.inf)
        return Recovery(old.filters, old.settings, Sharpened(), prior)

    def __call__(self, rows: Array, image_shape: tuple[int, ...], own: list[Any] | None) -> Array:
        rows = rows / self.scale
        data, sensor = self.camera.observe(rows, image_shape, own, self.measured)
        recovery = self._recovery_for(sensor.shape)
        if self.measured and self.output == "score":
            kept, held = hold_out(sensor)
            images = recovery(data.take(kept, axis=1), SomeRows(sensor, kept)).images
            return decibels((sensor.forward(images) - data).take(held, axis=1), _SCORE_CAP)
        codes, images, *_ = recovery(data, sensor)
        truth = to_planar(rows, sensor.shape) if self.output == "score" else None
        # The adaptive prior's own codes leave out its mean and its Gaussian part, and so would not
        # decode to the image. The recovered image is coded afresh instead.
        return self._finish(images, codes if recovery.prior is None else None, truth)
