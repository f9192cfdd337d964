"""Complex scenes, as real images with twice the channels: a real part, then an imaginary one."""

from collections.abc import Callable

import numpy as np

from skcfa._runtime.arrays import to_complex, to_real
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.types import Array, ImageShape
from skcfa.sensing._base import Sensing
from skcfa.sensing._block import BlockSensing
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._wrappers import MatrixSensing


class ComplexScene(Sensing):
    """The sensing of a complex scene, as a function of the scene's real and imaginary parts."""

    def __init__(self, sensing: Sensing, scene_shape: ImageShape) -> None:
        if isinstance(sensing, BlockSensing):
            raise ValueError(
                "A BlockSensing is real, so it measures each part of a complex scene apart. "
                "Recover measurements.real and measurements.imag, each without dtype."
            )
        self.sensing = sensing
        self.scene_shape = scene_shape
        self.n_detectors = sensing.n_detectors
        self.capture_shape = sensing.capture_shape
        self.capture_mask = sensing.capture_mask
        channels, h, w = planar_shape(scene_shape)
        sides = (h, w) if len(scene_shape) < 4 else scene_shape[:3]
        channels = channels if len(scene_shape) < 4 else scene_shape[3]
        super().__init__((*sides, 2 * channels), sensing.shape[0], np.complex128)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.sensing, self.scene_shape)

    def _apply(self, product: Callable[[Array], Array], rows: Array) -> Array:
        """Apply the inner sensing's ``matmat`` or ``rmatmat`` to complex rows."""
        if self.sensing.is_complex:
            return np.asarray(product(rows.T)).T
        return np.asarray(product(rows.real.T) + 1j * product(rows.imag.T)).T

    def forward(self, images: Array) -> Array:
        parts = images.reshape(len(images), -1)
        return self._apply(self.sensing.matmat, parts[:, ::2] + 1j * parts[:, 1::2])

    def backward(self, measurements: Array) -> Array:
        scenes = self._apply(self.sensing.rmatmat, measurements)
        return np.stack([scenes, -1j * scenes], axis=-1).reshape(-1, *self.image_shape)

    def factor(self) -> Sensor:
        matrix = self.sensing.as_given()
        if isinstance(matrix, np.ndarray):
            return MatrixSensing(np.kron(matrix, [1, 1j])).for_shape(self.image_shape).factor()
        return super().factor()

    def check_capture(self, measurements: Array) -> None:
        self.sensing.check_capture(measurements)

    def likely_mistakes(self) -> str:
        return self.sensing.likely_mistakes()

    def remove_global_phase(self, rows: Array) -> tuple[Array, Array]:
        """Rotate each scene's phase so that its real and imaginary parts are about equal.

        The recovery then does not depend on the global phase. Return the rotated rows of
        measurements, and the complex factor that rotates each scene back.
        """
        values = to_complex(rows)
        peaks = np.abs(values).max(axis=1, keepdims=True) + 1e-300
        rough = self._apply(self.sensing.rmatmat, values / peaks)
        phases = np.exp(1j * (np.angle(np.sum(rough * np.abs(rough), axis=1)) - np.pi / 4))
        return to_real(values / phases[:, None]), phases

    def to_scenes(self, images: Array, phases: Array) -> Array:
        """Join the parts in recovered images into complex scenes, and restore their phases."""
        parts = images.reshape(len(images), -1)
        scenes = (parts[:, ::2] + 1j * parts[:, 1::2]) * phases[:, None]
        dtype = np.result_type(images, np.complex64)
        return np.reshape(scenes.astype(dtype), (-1, *self.scene_shape))
