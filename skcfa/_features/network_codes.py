"""Columns for pictures: the pretrained network's sparse codes at each of its scales, pooled."""

import math
from dataclasses import dataclass

import numpy as np

from skcfa._features.pooling import Pool, root, tiles, window_names
from skcfa._features.protocol import Block
from skcfa._kernels.patches import Sides
from skcfa._priors.network import NetworkDenoiser
from skcfa._priors.network_layers import STRIDE
from skcfa._runtime.types import Array

_LEVEL = 0.1  # The noise level that the network is given, over the image's standard deviation.
_FLOOR = 0.1  # An image is divided by its standard deviation plus this, to even out contrast.
_VALUES = 4 * STRIDE**2  # About what the maps take for each cell of the coarsest scale.


@dataclass(frozen=True, eq=False)
class NetworkCodes:
    """Pooled codes of the network, which sees the mean of the channels a frame at a time."""

    denoiser: NetworkDenoiser
    grids: tuple[Sides, ...]  # The pooling windows at each scale.

    @property
    def _widths(self) -> list[int]:
        return [self.denoiser.weights[f"thresholds{s}"].shape[1] for s in range(len(self.grids))]

    def with_filters(self, layers: list[Array]) -> "NetworkCodes":
        return self

    def __call__(self, inputs: Array) -> Array:
        grey = inputs.mean(axis=4, dtype=np.float32)
        n, frames, *sides = inputs.shape[:4]
        stds = grey.std(axis=(1, 2, 3), keepdims=True)
        grey, levels = (part / (stds + _FLOOR) for part in (grey, _LEVEL * stds))
        grey = np.pad(grey, [(0, 0), (0, 0), *((0, -side % STRIDE) for side in sides)], "symmetric")
        h, w = (side // STRIDE for side in grey.shape[2:])
        zooms = [STRIDE >> (s + 1) for s in range(len(self.grids))]
        pools = [
            Pool(n, grid, (frames, h * zoom, w * zoom), width, grey.dtype)
            for grid, zoom, width in zip(self.grids, zooms, self._widths, strict=True)
        ]
        for some, *cells in tiles((frames, h, w), _VALUES):
            down, across = (slice(c.start * STRIDE, c.stop * STRIDE) for c in cells)
            planes = grey[:, some, down, across]
            noise = np.broadcast_to(levels, planes.shape).reshape(-1, *planes.shape[2:])
            found = self.denoiser.network.codes(planes.reshape(noise.shape), noise)
            for pool, zoom, codes in zip(pools, zooms, found, strict=True):
                tile = some, *(slice(c.start * zoom, c.stop * zoom) for c in cells)
                pool.add(codes.reshape(n, -1, *codes.shape[1:]), tile)
        return np.hstack([root(pool.means).reshape(n, -1) for pool in pools])

    def blocks(self) -> list[Block]:
        pairs = zip(self.grids, self._widths, strict=True)
        return [Block("network", 1, math.prod(grid) * width) for grid, width in pairs]

    def names(self) -> list[str]:
        return [
            f"network_scale{2 ** (s + 1)}_code{k}_{window}"
            for s, (grid, width) in enumerate(zip(self.grids, self._widths, strict=True))
            for window in window_names(grid) or ["mean"]
            for k in range(width)
        ]
