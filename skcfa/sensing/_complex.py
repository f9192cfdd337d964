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
    infer_image_shape,
    is_complex,
    likely_faults,
    make_sensor,
    widen,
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


class _PartsSensor(Sensor):
    """A real sensing measures each part apart, so its own solves serve. The readings alternate."""

    def __init__(self, whole: Sensor, shape: Shape) -> None:
        self._whole, self.shape, self.n_measurements = whole, shape, 2 * whole.n_measurements
        self.gain = whole.gain * 2**0.5  # As in ``to_real``.
        if whole.row_energy is not None:
            self.row_energy = whole.row_energy.repeat(2)

    @staticmethod
    def _apart(values: Array) -> Array:
        return np.concatenate([values[:, ::2], values[:, 1::2]])

    @staticmethod
    def _together(parts: Array) -> Array:
        return np.stack(np.split(parts, 2), axis=2).reshape(len(parts) // 2, -1, *parts.shape[2:])

    def forward(self, images: Array) -> Array:
        return self._together(self._whole.forward(self._apart(images)))

    def adjoint(self, measurements: Array) -> Array:
        return self._together(self._whole.adjoint(self._apart(measurements)))

    def prepare(self, measurements: Array) -> Array:
        return self._together(self._whole.prepare(self._apart(measurements) / 2**0.5))

    def restore(self, data: Array) -> Array:
        return self._together(self._whole.restore(self._apart(data)) * 2**0.5)

    def precondition(self, right: Array, shift: Array) -> Array:
        shift = np.concatenate([np.broadcast_to(shift, (len(right), 1))] * 2)
        return self._together(self._whole.precondition(self._apart(right), shift))


@make_sensor.register(ComplexScene)
def _sensor(scene: ComplexScene, shape: Shape) -> Sensor:
    if not is_complex(scene.sensing):
        return _PartsSensor(make_sensor(scene.sensing, (shape[0] // 2, *shape[1:])), shape)
    if isinstance(scene.sensing, np.ndarray):
        return make_sensor(np.kron(scene.sensing, [1, 1j]), shape)
    return make_sensor.dispatch(object)(scene, shape)


@widen.register(ComplexScene)
def _widen(scene: ComplexScene) -> tuple[ComplexScene, tuple[slice, ...]] | None:
    if (found := widen(scene.sensing)) is None:
        return None
    wide, frame = found
    # The parts of a signal have a row's axis before its length.
    lead = (slice(None),) * (scene.image_shape[0] == 1 < infer_image_shape(scene.sensing)[0])
    return ComplexScene(wide, infer_image_shape(wide)), (*lead, *frame[: 2 - len(lead)])
