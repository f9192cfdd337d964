"""Measurements of complex scenes, rewritten as measurements of real images, and back again."""

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from skcfa._inputs.batch import Batch
from skcfa._inputs.measurements import read_noise_levels
from skcfa._inputs.read import read_batch
from skcfa._runtime.arrays import as_numbers, to_complex
from skcfa._runtime.geometry import brief
from skcfa._runtime.types import Array, ImageShape
from skcfa.sensing._base import Sensing
from skcfa.sensing._coils import CoilSensing
from skcfa.sensing._complex import ComplexScene


@dataclass(frozen=True)
class Scenes:
    """Measurements of real scenes. The subclasses present complex scenes in the same way."""

    #: The measurements of the real images that are to be recovered, and their sensing.
    batch: Batch
    sensing: Sensing
    is_complex: ClassVar[bool] = False
    #: The number of an image's channels that make one channel of a scene.
    n_parts: ClassVar[int] = 1

    def noise_levels(self, noise: ArrayLike) -> Array:
        """Check the user's noise levels. Return a row for all the images, or one for each."""
        return read_noise_levels(noise, self.sensing, len(self.batch))

    def join_images(self, images: Array) -> Array:
        """Turn recovered images into the user's scenes."""
        return images

    def join_std(self, std: Array) -> Array:
        """Turn the images' error maps into the scenes'."""
        return std

    def join_reports(self, reports: Array) -> Array:
        """Turn the reports on the images into one on each scene."""
        return reports


@dataclass(frozen=True)
class _PartsAsChannels(Scenes):
    """Complex scenes whose real and imaginary parts are alternate channels of one image."""

    sensing: ComplexScene
    #: The global phase that was taken out of each scene.
    phases: Array
    is_complex: ClassVar[bool] = True
    n_parts: ClassVar[int] = 2

    def join_images(self, images: Array) -> Array:
        return self.sensing.to_scenes(images, self.phases)

    def join_std(self, std: Array) -> Array:
        return np.asarray(np.hypot(std[..., ::2], std[..., 1::2]))


class _PartsAsImages(Scenes):
    """Complex scenes behind a real blur. Each part is an image, with its own border and noise."""

    is_complex: ClassVar[bool] = True

    def noise_levels(self, noise: ArrayLike) -> Array:
        levels = read_noise_levels(noise, self.sensing, len(self.batch) // 2)
        return np.asarray(np.repeat(levels, 2, axis=0) / np.sqrt(2))

    def join_images(self, images: Array) -> Array:
        return np.asarray(images[::2] + 1j * images[1::2])

    def join_std(self, std: Array) -> Array:
        return np.asarray(np.hypot(std[::2], std[1::2]))

    def join_reports(self, reports: Array) -> Array:
        joined = np.array(reports[::2])
        joined["noise"] = self.join_std(reports["noise"])
        joined["snr"] = np.minimum(reports["snr"][::2], reports["snr"][1::2])
        return joined


def read_scenes(
    measurements: ArrayLike, sensing: Sensing, image_shape: ImageShape, dtype: DTypeLike | None
) -> Scenes:
    """Check a function's measurements of scenes, which ``dtype`` says are real or complex."""
    sensing = sensing.for_shape(image_shape)
    if not _is_complex_scene(dtype, sensing):
        batch = read_batch(
            measurements,
            measured=True,
            image_shape=image_shape,
            sensing=sensing,
            axes=_axes(image_shape),
        )
        return Scenes(batch, sensing)
    if not (sensing.is_complex or np.iscomplexobj(measurements)):
        measurements = as_numbers(measurements, "measurements") + 0j
    scene = ComplexScene(sensing, image_shape)
    batch = read_batch(measurements, measured=True, sensing=scene, axes=_axes(image_shape))
    rows = batch.rows(slice(None))
    if sensing.widened():
        values = to_complex(rows)
        parts = np.stack([values.real, values.imag], axis=1).reshape(2 * len(rows), -1)
        return _PartsAsImages(replace(batch, source=parts, shapes=[image_shape]), sensing)
    rows, phases = scene.remove_global_phase(rows)
    bound = cast(ComplexScene, scene.for_shape(scene.image_shape))
    return _PartsAsChannels(replace(batch, source=rows), bound, phases)


def _axes(image_shape: ImageShape) -> int:
    """Return the ``axes`` with which ``read_batch`` takes a shape as it is."""
    return 3 if len(image_shape) == 4 else 0


def _is_complex_scene(dtype: DTypeLike | None, sensing: Sensing) -> bool:
    if dtype is None:
        return isinstance(sensing, CoilSensing)
    try:
        return {"f": False, "c": True}[np.dtype(dtype).kind]
    except (KeyError, TypeError):
        raise ValueError(f"dtype={brief(dtype)} is not valid: give float or complex.") from None
