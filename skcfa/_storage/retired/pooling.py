"""The features of formats 1 and 2: responses of the Model's own filters to the coded image, which
compete, and are split by sign, averaged on one grid, and square-rooted."""

import math
from dataclasses import dataclass

import numpy as np

from skcfa._convolution.operator import Convolution
from skcfa._model.model import Model
from skcfa._runtime.geometry import blur, planar_shape
from skcfa._runtime.types import Array

_MOST_COLUMNS = 3200
_LEAST_STRIDE = 4
_WIDTH = 0.55  # Of the Gaussian window, in strides.
_FLOOR = 1e-4
_NORM = 100.0
_SHADING_BLUR = 1.5
_SHADING_KEPT = 0.1
_RIVALRY = 1.45


def _grid(model: Model) -> tuple[int, int]:
    """Return the number of windows down and across, for at most a few thousand columns."""
    filters, (_, h, w) = model.filters, planar_shape(model.layout.image_shape)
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


@dataclass(frozen=True)
class PooledResponses:
    """It holds nothing of its own."""

    codes_first = True

    def count(self, model: Model) -> int:
        return 2 * math.prod(model.filters.shape[:2]) * math.prod(_grid(model))

    def names(self, model: Model) -> list[str]:
        layout, (banks, n_filters) = model.layout, model.banks.shape[:2]
        frames = model.output_shape("codes", layout.image_shape)[3] if layout.axes == 3 else 1
        return [
            f"filter{k}{f'_channel{bank}' * (banks > 1)}_{('pos', 'neg')[sign]}_r{i}_c{j}"
            + f"_f{frame}" * (frames > 1)
            for sign, frame, bank, k, i, j in np.ndindex(2, frames, banks, n_filters, *_grid(model))
        ]

    def __call__(self, model: Model, images: Array) -> Array:
        filters = model.filters
        convolution = Convolution(filters, images.shape[1:])
        down, across = map(_windows, _grid(model), images.shape[2:], filters.shape[3:])
        responses = convolution.analyze(images - (1 - _SHADING_KEPT) * blur(images, _SHADING_BLUR))
        share = _RIVALRY**2 / (filters.shape[0] * filters.shape[1] + 4)
        power = np.einsum("ngijk,ngijk->nij", responses, responses)[:, None, :, :, None]
        limits = np.sqrt(share * power + 1e-20)

        def pool(maps: Array) -> Array:
            rows = down @ maps.reshape(*maps.shape[:3], -1)
            return convolution.unpack(across @ rows.reshape(*rows.shape[:3], *maps.shape[3:]))

        means = np.stack([pool(np.maximum(s * responses - limits, 0)) for s in (1, -1)], axis=1)
        roots = (np.sqrt(means + _FLOOR) - np.sqrt(np.float32(_FLOOR))).reshape(len(images), -1)
        return np.asarray(roots * (_NORM / math.sqrt(roots.shape[1])))
