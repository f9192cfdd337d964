"""A bound at zero, which light obeys but other signals do not. The measurements decide."""

import numpy as np

from skcfa._noise.held_out import improves
from skcfa._recovery.solution import Solution
from skcfa._runtime.geometry import image_mean
from skcfa._runtime.types import Array

# The bound is tried if an image's negative part is more than this share of its held-out error, and
# less than this share of its positive part. All three are root mean squares.
_LEAST_DIP = 0.1
_MOST_DIP = 0.35
_SHALLOW_DIP = 0.1  # Below this share of the positive part, it may be nothing but error.


def _size_above(images: Array) -> Array:
    return np.asarray(np.sqrt(image_mean(np.maximum(images, 0) ** 2)).ravel())


def seems_non_negative(free: Solution, zero: float | Array | None) -> Array:
    """Tell which images dip below ``zero`` by enough to matter, but not as signed data would."""
    if zero is None:
        return np.zeros(len(free.images), bool)
    dips = _size_above(zero - free.images)
    is_small = dips < _MOST_DIP * _size_above(free.images - zero)
    return np.asarray(is_small & (dips > _LEAST_DIP * free.error[:, 0]))


def bound_wins(free: Solution, bounded: Solution, zero: float | Array) -> Array:
    """Tell for which images the solution with the bound is to be kept.

    Dips that error alone may explain give way unless the bound predicts clearly worse. Deeper ones
    do only if it predicts clearly better.
    """
    shallow = np.minimum(free.error[:, 0], _SHALLOW_DIP * _size_above(free.images - zero))
    is_shallow = _size_above(zero - free.images) < shallow
    is_worse = improves(free.squared_errors, bounded.squared_errors)
    return np.where(is_shallow, ~is_worse, improves(bounded.squared_errors, free.squared_errors))
