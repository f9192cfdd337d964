"""The sizes of the pieces and minibatches that learning takes from the data."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.random import RandomState

from skcfa._inputs.batch import Batch
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.types import Array, Shape

_PIXELS_PER_UPDATE = 12_000  # The most pixels that an update of the filters needs.
_PIXELS_PER_TAP = 250  # Small filters need only this many for each of their taps.
_CUT_VALUES = 2**18  # The most values that are cut out at a time.


def draw_seed(rng: RandomState) -> int:
    """Return the seed of whatever is drawn later."""
    return int(rng.randint(2**31 - 1))


def crop_size(shape: Shape, filter_size: tuple[int, ...]) -> tuple[int, int]:
    """Return the size of the pieces to learn from: small images whole, large ones in crops."""
    side = max(48, 4 * max(filter_size)) if shape[1] > 1 else max(512, 8 * filter_size[1])
    h, w = (length if length <= 1.5 * side else side for length in shape[1:])
    return h, w


def minibatches(
    samples: Batch, count: int, size: tuple[int, int], rng: RandomState
) -> Iterator[Array]:
    """Yield batches of ``count`` random crops without end. Many are cut at a time."""
    values = count * planar_shape(samples.shapes[0])[0] * size[0] * size[1]
    for batches in itertools.count(1):
        crops = samples.crops(count * min(batches, _CUT_VALUES // values + 1), size, rng)
        yield from (crops[i : i + count] for i in range(0, max(len(crops) - count, 0) + 1, count))


def preview(samples: Batch, rng: RandomState) -> Array:
    """Return enough of the images to tell what kind they are."""
    size = crop_size(planar_shape(samples.typical_shape), (1, 1))
    return samples.crops(8 * minibatch_size(size), size, rng)


def minibatch_size(size: tuple[int, int], taps: float = np.inf) -> int:
    """Return how many images of this size make a steady update of filters with so many taps."""
    pixels = min(_PIXELS_PER_UPDATE, _PIXELS_PER_TAP * taps)
    return int(np.clip(pixels // (size[0] * size[1]), 4, 64))
