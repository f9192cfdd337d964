"""Permuted Hadamard sensing, for any number of pixels."""

import numpy as np
from numpy.typing import ArrayLike

from skcfa._kernels.simd import SPAN, kernel, load_span, pointer, store
from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array
from skcfa.sensing._base import Sensing
from skcfa.sensing._dense import DenseSensor
from skcfa.sensing._operator import SMALL_OPERATOR, OperatorSensor
from skcfa.sensing._sensor import Sensor


@kernel
def _butterflies(run: Array) -> None:
    """Apply the orthonormal Walsh-Hadamard transform, in place, to a power of two of values."""
    size = len(run)
    half = 1
    values = pointer(run, 0)
    if size >= 4:  # Two levels at once, while the pairs are too close for vectors.
        for i in range(0, size, 4):
            a, b = values[i] + values[i + 1], values[i] - values[i + 1]
            c = values[i + 2] + values[i + 3]
            d = values[i + 2] - values[i + 3]
            values[i] = a + c
            values[i + 1] = b + d
            values[i + 2] = a - c
            values[i + 3] = b - d
        half = 4
    while half < size:
        for start in range(0, size, 2 * half):
            for i in range(start, start + half, SPAN if half >= SPAN else 1):
                if half >= SPAN:
                    left, right = load_span(values, i), load_span(values, i + half)
                    store(values, i, left + right)
                    store(values, i + half, left - right)
                else:
                    a, b = values[i], values[i + half]
                    values[i] = a + b
                    values[i + half] = a - b
        half *= 2
    scale = run.dtype.type(size**-0.5)
    for i in range(size):
        values[i] *= scale


def _run_edges(n_pixels: int) -> Array:
    """Return where the runs start and end: one run per binary digit of ``n_pixels``."""
    lengths = [1 << bit for bit in range(n_pixels.bit_length())[::-1] if n_pixels >> bit & 1]
    return np.cumsum([0, *lengths])


class HadamardSensing(Sensing):
    """Shuffle the pixels, apply a fast Hadamard transform, and keep some coefficients.

    A number of pixels that is no power of two is cut, after the shuffle, into runs that are
    (784 = 512 + 256 + 16), each with a transform of its own. So the rows are always orthonormal.
    This is the ``sensing_`` that ``sensing="hadamard"`` gives.

    Parameters
    ----------
    permutation : array-like of int, shape (n_pixels,)
        The order in which the row-major pixels enter the transform.
    rows : array-like of int, shape (n_measurements,)
        The coefficients that are kept, in Sylvester's order, run after run.
    """

    fixes_shape = False

    def __init__(self, permutation: ArrayLike, rows: ArrayLike) -> None:
        self.permutation = np.array(permutation, np.intp)
        self.rows = np.array(rows, np.intp)
        pixels = np.arange(self.permutation.size)
        if not np.array_equal(np.sort(self.permutation), pixels):
            raise ValueError("permutation must hold each of 0, ..., n_pixels - 1 once.")
        if self.rows.ndim != 1 or not self.rows.size or not np.isin(self.rows, pixels).all():
            raise ValueError("rows must be a list of indices from 0 to n_pixels - 1.")
        if len(np.unique(self.rows)) != len(self.rows):
            raise ValueError("rows must name each coefficient at most once.")
        super().__init__((len(pixels),), len(self.rows))

    def __reduce__(self) -> tuple[object, ...]:
        return public_constructor(type(self)), (self.permutation, self.rows)

    def _transform(self, images: Array) -> Array:
        if np.iscomplexobj(images):
            return self._transform(images.real.copy()) + 1j * self._transform(images.imag.copy())
        narrow = np.result_type(images, np.float32) == np.float32
        images = np.ascontiguousarray(images, np.float32 if narrow else np.float64)
        edges = _run_edges(self.shape[1])
        for image in images:
            for i in range(len(edges) - 1):
                _butterflies(image[edges[i] : edges[i + 1]])
        return images

    def forward(self, images: Array) -> Array:
        return self._transform(images.take(self.permutation, axis=1)).take(self.rows, axis=1)

    def backward(self, measurements: Array) -> Array:
        coefficients = np.zeros((len(measurements), self.shape[1]), measurements.dtype)
        coefficients[:, self.rows] = measurements
        shuffled = self._transform(coefficients)
        images = np.empty_like(shuffled)
        images[:, self.permutation] = shuffled
        return images

    def factor(self) -> Sensor:
        if self.shape[1] <= SMALL_OPERATOR:
            return DenseSensor(self @ np.eye(self.shape[1]), self.planar_shape)
        return OperatorSensor(self, self.planar_shape)


def random_hadamard(n_measurements: int, n_pixels: int, seed: int) -> HadamardSensing:
    """Draw the shuffle and the rows."""
    rng = np.random.RandomState(seed)
    priority = rng.random_sample(n_pixels)
    # Only a run's first row sees the image's mean, so the longest run's is always measured.
    priority[0] = -1
    return HadamardSensing(
        rng.permutation(n_pixels), np.sort(np.argsort(priority)[:n_measurements])
    )
