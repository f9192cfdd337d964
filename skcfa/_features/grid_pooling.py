"""The features of models that were stored in formats 1 and 2, whose classifiers need these columns.

The filters' responses compete, and are then split by sign, averaged on one grid of windows, and
square-rooted. No new fit makes them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcfa._dictionary.dictionary import Dictionary
from skcfa._inputs.batch import Layout
from skcfa._kernels.convolution import Convolution
from skcfa._runtime.geometry import blur, code_shape, planar_shape
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units

_MOST_COLUMNS = 3200
_LEAST_STRIDE = 4
_WIDTH = 0.55  # The standard deviation of a window, in strides.
_FLOOR = 1e-4
_NORM = 100.0
_SHADING_BLUR = 1.5
_SHADING_KEPT = 0.1
_COMPETITION = 1.45


def _grid(filters: Array, layout: Layout) -> tuple[int, int]:
    """Return the number of windows down and across, for at most a few thousand columns."""
    _, h, w = planar_shape(layout.image_shape)
    windows = max(_MOST_COLUMNS / (2 * filters.shape[0] * filters.shape[1]), 1)
    stride = max(math.sqrt(h * w / windows), max(h, w) / windows, _LEAST_STRIDE)
    return max(round(h / stride), 1), max(round(w / stride), 1)


def _windows(count: int, length: int, filter_length: int) -> Array:
    """Return ``(count, codes)`` averaging weights, spread evenly over the image."""
    stride = length / count
    positions = np.arange(length + filter_length - 1) - (filter_length - 2) / 2
    distances = (positions - stride * (np.arange(count)[:, None] + 0.5)) / (_WIDTH * stride)
    weights = np.exp(-0.5 * distances**2) * (np.abs(distances) < 4)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


@dataclass(frozen=True, eq=False)
class GridPooling:
    """Pooled responses of a dictionary's filters."""

    layout: Layout
    units: Units
    dictionary: Dictionary
    #: The settings of ``sparse_code``, if an image is first replaced by what its codes synthesise.
    coding: dict[str, Any] | None

    def with_sparsity(self, sparsity: float | None) -> "GridPooling":
        return replace(self, coding=self.coding and self.coding | {"sparsity": sparsity})

    def with_dictionary(self, dictionary: Dictionary) -> "GridPooling":
        return replace(self, dictionary=dictionary)

    @property
    def _filters(self) -> Array:
        return self.dictionary.for_solver(planar_shape(self.layout.image_shape)[0])

    def __len__(self) -> int:
        return 2 * math.prod(self._filters.shape[:2]) * math.prod(_grid(self._filters, self.layout))

    def names(self) -> list[str]:
        layout = self.layout
        banks, n_filters = self.dictionary.banks.shape[:2]
        frames = (
            code_shape(self.dictionary.banks, layout.image_shape, 3)[3] if layout.axes == 3 else 1
        )
        return [
            f"filter{k}{f'_channel{bank}' * (banks > 1)}_{('pos', 'neg')[sign]}_r{i}_c{j}"
            + f"_f{frame}" * (frames > 1)
            for sign, frame, bank, k, i, j in np.ndindex(
                2, frames, banks, n_filters, *_grid(self._filters, self.layout)
            )
        ]

    def __call__(self, images: Array) -> Array:
        filters = self._filters
        images = self.units.normalize(images).astype(np.float32)
        if self.coding:
            images = self.dictionary.encode(images, **self.coding).images
        convolution = Convolution(filters, images.shape[1:])
        down, across = map(
            _windows, _grid(self._filters, self.layout), images.shape[2:], filters.shape[3:]
        )
        responses = convolution.analyze(images - (1 - _SHADING_KEPT) * blur(images, _SHADING_BLUR))
        share = _COMPETITION**2 / (filters.shape[0] * filters.shape[1] + 4)
        power = np.einsum("ngijk,ngijk->nij", responses, responses)[:, None, :, :, None]
        limits = np.sqrt(share * power + 1e-20)

        def pool(maps: Array) -> Array:
            rows = down @ maps.reshape(*maps.shape[:3], -1)
            return convolution.unpack(across @ rows.reshape(*rows.shape[:3], *maps.shape[3:]))

        means = np.stack([pool(np.maximum(s * responses - limits, 0)) for s in (1, -1)], axis=1)
        roots = (np.sqrt(means + _FLOOR) - np.sqrt(np.float32(_FLOOR))).reshape(len(images), -1)
        return np.asarray(roots * (_NORM / math.sqrt(roots.shape[1])))
