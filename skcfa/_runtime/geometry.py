"""Conversions between the user's layouts, channels last, and ours, channels first."""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from scipy import ndimage

from skcfa._runtime.types import Array, ImageShape, Shape

#: The most filters in a layer, positions under a filter, and values in an image.
MOST_FILTERS = 4096
MOST_TAPS = 2**16
MOST_VALUES = 2**28


def brief(value: object) -> str:
    """Return what a message shows of a value: never a whole array."""
    text = repr(value)
    return text if len(text) <= 60 else f"<{type(value).__name__} {getattr(value, 'shape', '…')}>"


def positive_ints(
    value: object, name: str, lengths: Sequence[int], example: str
) -> tuple[int, ...]:
    """Return ``value`` as a tuple of positive ints of one of the allowed lengths."""
    items = tuple(np.array(value, object, ndmin=1))
    if len(items) not in lengths or not all(isinstance(i, Integral) and int(i) > 0 for i in items):
        raise ValueError(
            f"{name}={brief(value)} is not valid: give {example}, as positive integers."
        )
    return tuple(int(i) for i in items)


def check_size(sides: Sequence[int], name: str, most: int, unit: str) -> None:
    """Refuse, by the parameter's name, a size that no machine could work with."""
    size = math.prod(sides)
    if size > most:
        raise ValueError(f"{name} asks for {size:,} {unit}, but the limit is {most:,}. Lower it.")


def check_image_shape(value: object) -> tuple[int, ...] | None:
    """Validate an ``image_shape``."""
    if value is None:
        return None
    shape = positive_ints(
        value, "image_shape", (1, 2, 3, 4), "(h, w), (h, w, channels) or (length,)"
    )
    check_size(shape, "image_shape", MOST_VALUES, "values in an image")
    return shape


def inner_shape(image_shape: ImageShape, axes: int) -> ImageShape:
    """Check a shape against the number of convolved ``axes``, and return it as we hold it.

    ``axes`` is the length of ``filter_size``, or 0 if that is an int. A recording of shape
    ``(length, channels)`` is held as an image of one row.
    """
    if (len(image_shape) < 3 and axes == 3) or (len(image_shape) > 3 and axes != 3):
        raise ValueError(
            f"Images of shape {image_shape} do not suit filter_size. It needs a size for each axis "
            "but the channels, as (5, 5, 3) has for (h, w, frames) or (h, w, frames, channels)."
        )
    return (1, *image_shape) if axes == 1 and len(image_shape) == 2 else image_shape


def planar_shape(image_shape: Sequence[int]) -> Shape:
    """Return ``(channels, h, w)``. A 1-D signal is one row, and frames count as channels."""
    if len(image_shape) == 1:
        return 1, 1, image_shape[0]
    return math.prod(image_shape[2:]), image_shape[0], image_shape[1]


def planar_size(size: object, shape: Shape, name: str) -> tuple[int, int]:
    """Return a filter's or a pool's height and width; along a single row the height is 1."""
    flat = shape[1] == 1
    sides = positive_ints(size, name, (1, 2), "one size, or one for each axis of the images")
    if len(sides) == 1:
        return 1 if flat else sides[0], sides[0]
    if flat and sides[0] > 1:
        raise ValueError(
            f"{name}={size!r} has two axes, but the data are 1-D signals. Give one size, or set "
            "image_shape=(h, w) if they are images."
        )
    return sides[0], sides[1]


def bank_shape(size: object, image_shape: ImageShape, axes: int) -> tuple[int, ...]:
    """Return one filter's channels and sides, in our order."""
    shape = planar_shape(image_shape)
    if axes < 3:
        return shape[0], *planar_size(size, shape, "filter_size")
    sides = positive_ints(size, "filter_size", (1, 2, 3), "a size for each axis")
    frames = sides[2] if sides[2:] else 1
    return shape[0] // image_shape[2], frames, *planar_size(sides[:2], shape, "filter_size")


def to_planar(rows: Array, shape: Shape) -> Array:
    """Turn images or rows of row-major pixels into ``(n, channels, h, w)``."""
    channels, h, w = shape
    return np.moveaxis(rows.reshape(len(rows), h, w, channels), 3, 1)


def to_rows(images: Array) -> Array:
    """Undo ``to_planar``, giving ``(n, N)``."""
    return np.moveaxis(images, 1, 3).reshape(len(images), -1)


def to_components(filters: Array, image_shape: Sequence[int], axes: int = 0) -> Array:
    """Turn banks of filters into ``(n_filters, fh, fw)``, with channels last if there are any."""
    components = np.moveaxis(filters, (0, 2), (-2, -1))
    components = components.reshape(*components.shape[:-2], -1)
    components = np.moveaxis(components, 1, 3) if filters.ndim == 6 else components
    if len(image_shape) == 1 or axes == 1:
        components = components[:, 0]
    return (components if components.shape[-1] > 1 else components[..., 0]).copy()


def to_banks(components: Array, separate: bool, axes: int = 0) -> Array:
    """Undo ``to_components``."""
    shape = inner_shape(components.shape[1:], axes)
    planar = to_planar(components, planar_shape(shape))
    if axes == 3:
        planar = planar.reshape(len(planar), shape[2], -1, *shape[:2]).swapaxes(1, 2)
    return np.ascontiguousarray(planar.swapaxes(0, 1)[:, :, None] if separate else planar[None])


def code_shape(filters: Array, image_shape: Sequence[int], axes: int = 0) -> tuple[int, ...]:
    """Return the shape that one image's codes have for the user."""
    banks, n_filters = filters.shape[:2]
    _, h, w = planar_shape(image_shape)
    sides = [h + filters.shape[-2] - 1, w + filters.shape[-1] - 1]
    if filters.ndim == 6:
        sides.append(image_shape[2] + filters.shape[3] - 1)
    return n_filters, *sides[len(image_shape) == 1 or axes == 1 :], *[banks] * (banks > 1)


def blur(images: Array, sigma: float) -> Array:
    """Blur the last two axes with a Gaussian."""
    sigmas = [0.0] * (images.ndim - 2) + [sigma * (side > 1) for side in images.shape[-2:]]
    blurred: Array = ndimage.gaussian_filter(images, sigmas, truncate=3.0)
    return blurred


def row_dot(left: Array, right: Array) -> Array:
    """Return each image's inner product, as ``(n, 1)``."""
    product: Array = (left * right).reshape(len(left), -1).sum(axis=1, keepdims=True)
    return product


def image_mean(images: Array) -> Array:
    """Return each image's mean, as ``(n, 1, 1, 1)``."""
    return np.asarray(images.reshape(len(images), -1).mean(axis=1)[:, None, None, None])


def image_std(images: Array) -> Array:
    """Return each image's standard deviation about its channels' means, and never quite zero."""
    centred = images - images.mean(axis=(2, 3), keepdims=True)
    return np.asarray(np.sqrt(image_mean(centred**2) + np.float32(1e-12)))


def decibels(errors: Array, cap: float) -> Array:
    """Return each image's PSNR, given its errors in units of the peak."""
    power = row_dot(errors, errors)[:, 0] / errors[0].size
    return np.asarray(-10 * np.log10(np.maximum(power, 10 ** (-cap / 10))))
