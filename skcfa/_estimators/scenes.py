"""Reading a function's measurements, of real scenes or of complex ones."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from skcfa._runtime.geometry import brief
from skcfa._runtime.inputs import Samples, as_numbers
from skcfa._runtime.measurements import read_measurements, to_complex
from skcfa._runtime.types import Array
from skcfa.sensing._camera import Camera
from skcfa.sensing._coils import CoilSensing
from skcfa.sensing._complex import ComplexScene
from skcfa.sensing._dispatch import is_complex, widen
from skcfa.sensing._weighted import read_levels


@dataclass(frozen=True)
class Scenes:
    """Measurements of real scenes, and the camera that took them."""

    samples: Samples
    camera: Camera
    is_complex: ClassVar[bool] = False

    def levels(self, noise: ArrayLike) -> Array:
        """Return the deviations of the samples' noise, given the user's."""
        return read_levels(noise, self.camera.forms(self.camera.image_shape)[0], len(self.samples))

    def images(self, found: Array) -> Array:
        """Return the scenes, given the camera's images."""
        return found

    def deviations(self, found: Array) -> Array:
        """Return those of the scenes' pixels, given those of the images'."""
        return found

    def reports(self, found: Array) -> Array:
        """Return one for each scene, given those on the images."""
        return found


@dataclass(frozen=True)
class _PartsAsChannels(Scenes):
    """Complex scenes. Each pair of the images' channels is one of theirs."""

    turns: Array  # For each scene, the phase that was taken out of it.
    is_complex: ClassVar[bool] = True

    def images(self, found: Array) -> Array:
        assert isinstance(self.camera.sensing, ComplexScene)
        return self.camera.sensing.scenes(found, self.turns)

    def deviations(self, found: Array) -> Array:
        return np.asarray(np.hypot(found[..., ::2], found[..., 1::2]))


class _PartsAsImages(Scenes):
    """Complex scenes behind a real blur. Each part has its own border and its own noise."""

    is_complex: ClassVar[bool] = True

    def levels(self, noise: ArrayLike) -> Array:
        form = self.camera.forms(self.camera.image_shape)[0]
        return np.asarray(
            np.repeat(read_levels(noise, form, len(self.samples) // 2), 2, axis=0) / np.sqrt(2)
        )

    def images(self, found: Array) -> Array:
        return np.asarray(found[::2] + 1j * found[1::2])

    def deviations(self, found: Array) -> Array:
        return np.asarray(np.hypot(found[::2], found[1::2]))

    def reports(self, found: Array) -> Array:
        reports = np.array(found[::2])
        reports["noise"] = self.deviations(found["noise"])
        reports["snr"] = np.minimum(found["snr"][::2], found["snr"][1::2])
        return reports


def _wants_complex(dtype: DTypeLike | None, camera: Camera) -> bool:
    if dtype is None:
        return isinstance(camera.sensing, CoilSensing)
    try:
        return {"f": False, "c": True}[np.dtype(dtype).kind]
    except (KeyError, TypeError):
        raise ValueError(f"dtype={brief(dtype)} is not valid: give float or complex.") from None


def read_scenes(measurements: ArrayLike, camera: Camera, dtype: DTypeLike | None) -> Scenes:
    """Check the measurements against their camera."""
    if not _wants_complex(dtype, camera):
        return Scenes(read_measurements(measurements, camera.forms(camera.image_shape)), camera)
    assert camera.sensing is not None
    scene = ComplexScene(camera.sensing, camera.image_shape)
    if not (is_complex(camera.sensing) or np.iscomplexobj(measurements)):
        measurements = as_numbers(measurements, "measurements") + 0j  # They are of a real scene.
    samples = read_measurements(measurements, [scene.form])
    rows = samples.rows(slice(None))
    if widen(camera.sensing):
        values = to_complex(rows)
        parts = np.stack([values.real, values.imag], axis=1).reshape(2 * len(rows), -1)
        apart = read_measurements(parts, camera.forms(camera.image_shape))
        return _PartsAsImages(replace(apart, single=samples.single), camera)
    rows, turns = scene.level_phase(rows)
    return _PartsAsChannels(replace(samples, source=rows), Camera(scene, scene.image_shape), turns)
