"""Reading a function's measurements, of real scenes or of complex ones."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from skcfa._runtime.geometry import brief
from skcfa._runtime.inputs import Samples, as_numbers
from skcfa._runtime.measurements import read_measurements
from skcfa._runtime.types import Array
from skcfa.sensing._camera import Camera
from skcfa.sensing._coils import CoilSensing
from skcfa.sensing._complex import ComplexScene
from skcfa.sensing._dispatch import is_complex


@dataclass(frozen=True)
class Scenes:
    """Measurements, and a camera of real images that took them."""

    samples: Samples
    camera: Camera
    turns: Array | None = None  # For each complex scene, the phase that was taken out of it.

    @property
    def is_complex(self) -> bool:
        """Whether each pair of the images' channels is one of the scenes'."""
        return self.turns is not None

    def images(self, found: Array) -> Array:
        """Return the scenes, given the camera's images."""
        if self.turns is None:
            return found
        assert isinstance(self.camera.sensing, ComplexScene)
        return self.camera.sensing.scenes(found, self.turns)

    def deviations(self, found: Array) -> Array:
        """Return those of the scenes' pixels, given those of the images'."""
        return np.hypot(found[..., ::2], found[..., 1::2]) if self.is_complex else found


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
    rows, turns = scene.level_phase(samples.rows(slice(None)))
    return Scenes(replace(samples, source=rows), Camera(scene, scene.image_shape), turns)
