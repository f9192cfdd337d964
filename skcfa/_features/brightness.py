"""Feature columns of each channel's local mean, which zero-mean filters cannot see."""

from dataclasses import dataclass

from skcfa._features.pooling import Pool, count_windows, tiles, window_names
from skcfa._features.protocol import Block
from skcfa._kernels.patches import Sides
from skcfa._runtime.types import Array


@dataclass(frozen=True, eq=False)
class Brightness:
    """Each channel's mean in each window of a grid."""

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
