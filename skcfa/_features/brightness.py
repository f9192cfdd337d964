"""Columns for pictures: each channel's local mean. The filters, less their means, cannot see it."""

from dataclasses import dataclass

from skcfa._features.pooling import Pool, count_windows, tiles, window_names
from skcfa._features.protocol import Block
from skcfa._kernels.patches import Sides
from skcfa._runtime.types import Array


@dataclass(frozen=True, eq=False)
class Brightness:
    """The means over a grid of windows, or over the whole if that has only one."""

    grid: Sides
    channels: int

    def with_filters(self, layers: list[Array]) -> "Brightness":
        return self

    def __call__(self, inputs: Array) -> Array:
        pool = Pool(len(inputs), self.grid, inputs.shape[1:4], self.channels, inputs.dtype)
        for tile in tiles(inputs.shape[1:4], self.channels):
            pool.add(inputs[(slice(None), *tile)], tile)
        return pool.means.reshape(len(inputs), -1)

    def blocks(self) -> list[Block]:
        return [Block("brightness", 1, max(count_windows(self.grid), 1) * self.channels)]

    def names(self) -> list[str]:
        windows = window_names(self.grid) or ["mean"]
        return [f"brightness_channel{c}_{at}" for at in windows for c in range(self.channels)]
