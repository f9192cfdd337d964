"""Operations on banks of filters, which have the shape ``(banks, n_filters, depth, *sides)``.

Channels that share their codes are one bank, whose depth is the number of channels. Channels that
are coded separately are a bank each. The filters of a volume have their frames before the height.
"""

import numpy as np
from numpy.random import RandomState

from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array


def filter_dot(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of filters."""
    return np.asarray(np.sum(left * right, axis=tuple(range(2, left.ndim)), keepdims=True))


def normalize(filters: Array) -> Array:
    """Scale each filter to norm 1."""
    return np.asarray(filters / np.sqrt(np.maximum(filter_dot(filters, filters), 1e-30)))


def non_negative(filters: Array) -> Array:
    """Clip filters at zero. A filter with no positive entry is negated, so that none is empty."""
    clipped = np.maximum(filters, 0)
    return np.where(filter_dot(clipped, clipped) > 0, clipped, -filters)


def random_filters(shape: tuple[int, ...], rng: RandomState) -> Array:
    """Return smooth random filters that fade at their edges."""
    window = np.outer(*(np.hanning(side + 4)[2:-2] for side in shape[-2:]))
    noise = rng.standard_normal(shape)
    filters = (
        blur(0.3 * noise + noise.mean(axis=tuple(range(2, len(shape) - 2)), keepdims=True), 0.8)
        * window
    )
    return normalize(filters).astype(np.float32)
