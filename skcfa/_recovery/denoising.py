"""Denoising at a known level of noise, which needs no solver: one pass of the denoiser."""

import math

import numpy as np
from numpy.typing import ArrayLike

from skcfa._inputs.measurements import read_noise_levels
from skcfa._priors.protocols import Denoiser
from skcfa._runtime.arrays import as_numbers
from skcfa._runtime.geometry import to_planar
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa._runtime.units import Units

_LEAST_SIGMA = 1e-6  # In our units. Less is lost in the rounding of float32.


def read_pixel_noise(noise: ArrayLike, image_shape: ImageShape, shape: Shape) -> Array:
    """Check the standard deviation of an image's noise: a number, or an array for its pixels.

    ``image_shape`` is the user's, and ``shape`` is the planar one. The result has four axes, which
    broadcast to planar images.
    """
    read_noise_levels(noise)
    levels = as_numbers(noise, "noise").astype(np.float64)
    if not levels.ndim:
        return levels.reshape(1, 1, 1, 1)
    if levels.shape != (math.prod(image_shape),):
        try:
            levels = np.broadcast_to(levels, image_shape)
        except ValueError:
            raise ValueError(
                f"noise has shape {levels.shape}, but must be a number, or have a standard "
                f"deviation for each channel or each value of an image of shape {image_shape}."
            ) from None
    return to_planar(levels[None], shape)


def denoise_once(images: Array, sigma: Array, denoiser: Denoiser, units: Units) -> Array:
    """Denoise planar images, with ``sigma`` from ``read_pixel_noise``. All are in the user's units."""
    levels = np.maximum(sigma / (units.scale * units.gains), _LEAST_SIGMA)
    clean = denoiser(units.normalize(images).astype(np.float32), levels.astype(np.float32))
    return np.where(sigma > 0, units.restore(clean), images)
