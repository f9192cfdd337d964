"""Denoising at a known level of noise, which needs no solver: one pass of the denoiser."""

import math

import numpy as np
from numpy.typing import ArrayLike

from skcfa._inputs.measurements import read_noise_levels
from skcfa._inputs.units import clip_outliers
from skcfa._priors.protocols import Denoiser
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.arrays import as_numbers
from skcfa._runtime.geometry import image_mean, to_planar
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa._runtime.units import Units

_LEAST_SIGMA = 1e-6  # In our units. Less is lost in the rounding of float32.
# An image refutes a bound if more than ``_STRAY_SHARE`` of its pixels exceed it by ``_FAR`` σ.
_STRAY_SHARE = 0.002
_FAR = 4.0


def read_pixel_noise(noise: ArrayLike, image_shape: ImageShape, shape: Shape) -> Array:
    """Check the standard deviation of an image's noise: a number, or an array for its pixels.

    ``image_shape`` is the user's, and ``shape`` is the planar one. The result has four axes, which
    broadcast to planar images.
    """
    read_noise_levels(noise)  # This refuses levels that are negative or not finite.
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


def _unless_refuted(bounds: ValueRange, images: Array, sigma: Array) -> ValueRange:
    """Return bounds for each image, dropping any bound that the image clearly exceeds."""
    is_darker = image_mean(images < bounds.low - _FAR * sigma) > _STRAY_SHARE
    is_brighter = image_mean(images > bounds.high + _FAR * sigma) > _STRAY_SHARE
    return ValueRange(
        np.where(is_darker, -np.inf, bounds.low), np.where(is_brighter, np.inf, bounds.high)
    )


def denoise_once(
    images: Array,
    sigma: Array,
    denoiser: Denoiser,
    units: Units | None = None,
    *,
    bounds: ValueRange = ValueRange(),
    inferred_bounds: ValueRange = ValueRange(),
) -> Array:
    """Return denoised images, in the user's units.

    Parameters
    ----------
    images : ndarray of shape (n, channels, h, w)
        In the user's units.
    sigma : ndarray
        From ``read_pixel_noise``, in the user's units.
    denoiser, units
        The prior, and the units that it works in. An untrained one suits any units.
    bounds : ValueRange
        The range that the user stated, in our units. It always holds.
    inferred_bounds : ValueRange
        The range of the training images, in our units. A trained denoiser overshoots it and relies
        on being clipped, so it holds unless an image clearly lies outside it.
    """
    # A hot pixel would ring far around it, so its excess bypasses the denoiser.
    usual = clip_outliers(images)
    if units is None:  # These only keep the values within the precision of float32.
        units = Units(float(max(np.ptp(usual), sigma.max())) or 1.0, offset=float(usual.min()))
    noisy = units.normalize(usual).astype(np.float32)
    levels = np.maximum(sigma / (units.scale * units.gains), _LEAST_SIGMA).astype(np.float32)
    clean = denoiser(noisy, levels) + (images - usual) / (units.scale * units.gains)
    if inferred_bounds:
        clean = _unless_refuted(inferred_bounds, noisy, levels).project(clean)
    return np.where(sigma > 0, units.restore(bounds.project(clean)), images)
