"""Pooled features: each filter's response, split by sign, averaged locally, and square-rooted."""

import math

import numpy as np

from skcfa._convolution.operator import Convolution
from skcfa._typing import Array, Shape

_MOST_COLUMNS = 3200
_LEAST_STRIDE = 4
_WIDTH = 0.55  # Of the Gaussian window, in strides.
_FLOOR = 1e-3  # Keeps the root's slope finite.
_NORM = 8.0


def pooling_grid(filters: Array, shape: Shape) -> tuple[int, int]:
    """Return the number of windows down and across, for at most a few thousand columns."""
    _, h, w = shape
    windows = max(_MOST_COLUMNS / (2 * filters.shape[0] * filters.shape[1]), 1)
    stride = max(math.sqrt(h * w / windows), max(h, w) / windows, _LEAST_STRIDE)
    return max(round(h / stride), 1), max(round(w / stride), 1)


def feature_names(filters: Array, grid: tuple[int, int]) -> list[str]:
    """Name the columns of ``Pooling``."""
    banks, n_filters = filters.shape[:2]
    return [
        f"filter{k}{f'_channel{bank}' * (banks > 1)}_{('pos', 'neg')[sign]}_r{i}_c{j}"
        for sign, bank, k, i, j in np.ndindex(2, banks, n_filters, *grid)
    ]


def _windows(count: int, length: int, filter_length: int) -> Array:
    """Return ``(count, codes)`` averaging weights, spread evenly over the image."""
    stride = length / count
    positions = np.arange(length + filter_length - 1) - (filter_length - 2) / 2
    distances = (positions - stride * (np.arange(count)[:, None] + 0.5)) / (_WIDTH * stride)
    weights = np.exp(-0.5 * distances**2) * (np.abs(distances) < 4)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


class Pooling:
    """The features of some images, and their gradient in the filters."""

    def __init__(self, filters: Array, grid: tuple[int, int], images: Array) -> None:
        self._convolution, self._images = Convolution(filters, images.shape[1:]), images
        self._down, self._across = map(_windows, grid, images.shape[2:], filters.shape[3:])
        self._responses = self._convolution.analyze(images)
        both, above = self._pool(self._responses), self._pool(np.maximum(self._responses, 0))
        self._roots = np.sqrt(np.stack([above, np.maximum(above - both, 0)], axis=1) + _FLOOR)
        # Rows of much the same length, whatever their width, suit a classifier's default penalty.
        self._gain = _NORM / math.sqrt(self._roots[0].size)
        #: ``(n, columns)``.
        self.features = (self._roots - np.sqrt(np.float32(_FLOOR))).reshape(
            len(images), -1
        ) * self._gain

    def _pool(self, maps: Array) -> Array:
        rows = self._down @ maps.reshape(*maps.shape[:3], -1)
        return self._convolution.unpack(
            self._across @ rows.reshape(*rows.shape[:3], *maps.shape[3:])
        )

    def _spread(self, pooled: Array) -> Array:
        rows = self._across.T @ self._convolution.pack(pooled)
        return np.asarray(self._down.T @ rows.reshape(*rows.shape[:3], -1)).reshape(
            self._responses.shape
        )

    def filter_gradient(self, by_feature: Array) -> Array:
        """Carry a loss's gradient in the features back to the filters, the images being fixed."""
        by_mean = by_feature.reshape(self._roots.shape) * self._gain / (2 * self._roots)
        above, below = self._spread(by_mean[:, 0]), self._spread(by_mean[:, 1])
        by_response = above * (self._responses > 0) - below * (self._responses < 0)
        return self._convolution.correlate(by_response, self._images)
