"""The factor model of several layers, which deep models that were stored in format 3 have learned.

Midway through a layer's steps, the layer above reads its first maps and adds its own result to
them. Those maps are the layer's codes at the corner of each cell. An upper layer has one code per
cell for each filter. No new fit makes this model, so there is no backward pass.
"""

from dataclasses import dataclass

import numpy as np

from skcfa._kernels.patches import patches_of
from skcfa._priors.factor_layers import place
from skcfa._priors.factor_model import FactorDenoiser
from skcfa._priors.protocols import Channels
from skcfa._priors.steps import Steps
from skcfa._runtime.types import Array, Weights


@dataclass(frozen=True, eq=False)
class LayeredFactors:
    """A denoiser, with a stride for each layer."""

    name = "factors"

    weights: Weights
    strides: tuple[tuple[int, int], ...]

    def _layer(self, number: int, inputs: Array, levels: Array) -> Array:
        names = ("reader", "coder", "thresholds of codes", "filters")
        analysis, coder, thresholds, filters = (self.weights[f"{k}{number}"] for k in names)
        stride = (1, *self.strides[number])
        steps = Steps(self.weights, number)
        placement = place(filters.shape, stride, (1, 1, 1) if number else stride)
        patches = patches_of(inputs.shape[1:], placement.size, stride)
        atoms = placement.atoms(filters)
        levels = np.ascontiguousarray(levels[..., :: stride[1], :: stride[2]])
        planes = levels.reshape(-1, *patches.grid[1:], 1)
        count = len(thresholds)
        maps = (patches.gather(inputs) @ analysis).reshape(*planes.shape[:3], -1)
        maps = steps(maps, planes, steps.down, None)
        if self.strides[number + 1 :]:
            pooled = maps.reshape(*levels.shape, -1)[..., :count]
            pooled += self._layer(number + 1, pooled, levels)
            coder = np.vstack([np.eye(count, len(atoms), dtype=coder.dtype), coder[count:]])
        codes = steps(maps, planes, steps.up, None).reshape(len(inputs), -1, len(coder)) @ coder
        limits = levels.reshape(len(inputs), -1, 1) * np.resize(np.abs(thresholds), len(atoms))
        return patches.scatter((codes - codes.clip(-limits, limits)) @ atoms)

    def __call__(
        self, images: Array, sigma: Array, *, view: int = 0, channels: Channels = Channels.COLOURS
    ) -> Array:
        way = FactorDenoiser(self.weights, self.strides[0]).view(images, view)
        planes = way.planes(images)
        means = planes.mean(axis=(1, 2, 3), keepdims=True)
        levels = np.broadcast_to(way.levels(sigma), planes.shape[:4])
        return way.images(self._layer(0, planes - means, levels) + means)
