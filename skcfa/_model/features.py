"""Pooled features.

The filters respond to the image's detail, and compete: at each position all responses shrink by a
little more than their root mean square. What is left is split by sign, averaged locally, and
square-rooted. This is as selective as sparse codes are, but far steadier under small errors.
"""

import math

import numpy as np

from skcfa._convolution.operator import Convolution
from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array, Shape

_MOST_COLUMNS = 3200
_LEAST_STRIDE = 4
_WIDTH = 0.55  # Of the Gaussian window, in strides.
_FLOOR = 1e-4  # Keeps the root's slope finite.
_NORM = 100.0
_SHADING_BLUR = 1.5
_SHADING_KEPT = 0.1
_RIVALRY = 1.45


def pooling_grid(filters: Array, shape: Shape) -> tuple[int, int]:
    """Return the number of windows down and across, for at most a few thousand columns."""
    _, h, w = shape
    windows = max(_MOST_COLUMNS / (2 * filters.shape[0] * filters.shape[1]), 1)
    stride = max(math.sqrt(h * w / windows), max(h, w) / windows, _LEAST_STRIDE)
    return max(round(h / stride), 1), max(round(w / stride), 1)


def feature_names(filters: Array, grid: tuple[int, int], frames: int) -> list[str]:
    """Name the columns of ``Pooling``, for filters that have this many places along the frames."""
    banks, n_filters = filters.shape[:2]
    return [
        f"filter{k}{f'_channel{bank}' * (banks > 1)}_{('pos', 'neg')[sign]}_r{i}_c{j}"
        + f"_f{frame}" * (frames > 1)
        for sign, frame, bank, k, i, j in np.ndindex(2, frames, banks, n_filters, *grid)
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
        self._convolution = Convolution(filters, images.shape[1:])
        self._images = images - (1 - _SHADING_KEPT) * blur(images, _SHADING_BLUR)
        self._down, self._across = map(_windows, grid, images.shape[2:], filters.shape[3:])
        self._responses = responses = self._convolution.analyze(self._images)
        # The 4 keeps a filter that has few rivals from silencing itself.
        self._share = _RIVALRY**2 / (filters.shape[0] * filters.shape[1] + 4)
        self._limits = np.sqrt(
            self._share * np.einsum("ngijk,ngijk->nij", responses, responses)[:, None, :, :, None]
            + 1e-20
        )
        self._above = np.maximum(responses - self._limits, 0)
        self._below = np.minimum(responses + self._limits, 0)
        means = np.stack([self._pool(self._above), -self._pool(self._below)], axis=1)
        self._roots = np.sqrt(means + _FLOOR)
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
        above = self._spread(by_mean[:, 0]) * (self._above > 0)
        below = self._spread(by_mean[:, 1]) * (self._below < 0)
        by_limit = -(above + below).sum(axis=(1, 4), keepdims=True)
        by_response = above - below + (self._share * by_limit / self._limits) * self._responses
        return self._convolution.correlate(by_response, self._images)
