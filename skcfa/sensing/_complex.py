"""Complex scenes, as real ones with twice the channels: a real part, then an imaginary one."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from skcfa._runtime.measurements import to_complex, to_real
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa.sensing._block import BlockSensing
from skcfa.sensing._dispatch import (
    Sensing,
    form_of,
    is_complex,
    likely_faults,
    make_sensor,
)
from skcfa.sensing._instrument import Instrument
from skcfa.sensing._operator import Serialized
from skcfa.sensing._sensor import Sensor


class ComplexScene(Instrument):
    """Another sensing, over the parts of images of some shape."""

    def __init__(self, sensing: Sensing, scene_shape: ImageShape) -> None:
        if isinstance(sensing, BlockSensing):
            raise ValueError(
                "A BlockSensing is real, so it measures each part of a complex scene apart. "
                "Recover measurements.real and measurements.imag, each without dtype."
            )
        self.sensing, self.scene_shape = sensing, scene_shape
        self.form = form_of(sensing, scene_shape)._replace(is_complex=True)
        matrix = isinstance(sensing, np.ndarray) or sparse.issparse(sensing)
        operator = aslinearoperator(sensing) if matrix else sensing
        self._operator = operator if isinstance(operator, Instrument) else Serialized(operator)
        *sides, channels = (*scene_shape, 1) if len(scene_shape) < 3 else scene_shape
        shape = (1, *sides) if len(sides) == 1 else sides
        super().__init__((*shape, 2 * channels), self.form.size, np.complex128)

    def _arguments(self) -> tuple[object, ...]:
        return self.sensing, self.scene_shape

    def _apply(self, name: str, rows: Array) -> Array:
        apply = getattr(self._operator, name)
        if is_complex(self.sensing):
            return np.asarray(apply(rows.T)).T
        return np.asarray(apply(rows.real.T) + 1j * apply(rows.imag.T)).T

    def _measure(self, images: Array) -> Array:
        parts = images.reshape(len(images), -1)
        return self._apply("matmat", parts[:, ::2] + 1j * parts[:, 1::2])

    def _spread(self, measurements: Array) -> Array:
        scenes = self._apply("rmatmat", measurements)
        return np.stack([scenes, -1j * scenes], axis=-1)

    def level_phase(self, rows: Array) -> tuple[Array, Array]:
        """Turn the real rows of measurements so that the scenes' two parts are alike.

        Return them, and the factor that turns each scene back. No global phase survives this.
        """
        values = to_complex(rows)
        rough = self._apply(
            "rmatmat", values / (np.abs(values).max(axis=1, keepdims=True) + 1e-300)
        )
        turns = np.exp(1j * (np.angle(np.sum(rough * np.abs(rough), axis=1)) - np.pi / 4))
        return to_real(values / turns[:, None]), turns

    def scenes(self, images: Array, turns: Array) -> Array:
        """Return the complex scenes, given their parts."""
        parts = images.reshape(len(images), -1)
        scenes = (parts[:, ::2] + 1j * parts[:, 1::2]) * turns[:, None]
        return np.reshape(
            scenes.astype(np.result_type(images, np.complex64)), (-1, *self.scene_shape)
        )


form_of.register(ComplexScene, lambda scene, _: scene.form)
likely_faults.register(ComplexScene, lambda scene: likely_faults(scene.sensing))


@make_sensor.register(ComplexScene)
def _sensor(scene: ComplexScene, shape: Shape) -> Sensor:
    if isinstance(scene.sensing, np.ndarray):
        return make_sensor(np.kron(scene.sensing, [1, 1j]), shape)
    return make_sensor.dispatch(object)(scene, shape)
