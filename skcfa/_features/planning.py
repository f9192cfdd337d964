"""Which columns the features have: as many scales and windows as a budget of columns allows."""

import math
from dataclasses import dataclass
from itertools import accumulate, product
from operator import mul

import numpy as np

from skcfa._dictionary.dictionary import Dictionary
from skcfa._features.bank import Bank, Source
from skcfa._features.brightness import Brightness
from skcfa._features.exceedance import Exceedance
from skcfa._features.network_codes import NetworkCodes
from skcfa._features.protocol import Columns
from skcfa._features.pyramid import Pyramid
from skcfa._kernels.patches import Sides
from skcfa._priors.network import NetworkDenoiser
from skcfa._runtime.types import Array

# The budget of columns follows the images' size, within these limits.
_LEAST_BUDGET = 3200
_MOST_COLUMNS = 10_000
_SPARSITY_POWER = 0.45  # See ``Pyramid.sparsity_power``.
_WINDOW = 4  # Positions in the finest window.
# The most windows along a side, by default.
_PICTURE_WINDOWS = 8
_SIGNAL_WINDOWS = 4
_WINDOWS_PER_PLACE = 250  # Windows along a side, for each unit of ``position_importance``.
# The brightness and the network's codes are pooled over the windows of the banks at these scales.
_BRIGHTNESS_SCALE = 2
_NETWORK_SCALES = 2, 2, 4


@dataclass(frozen=True)
class Plan:
    """The dictionary and the kind of images that features are planned for."""

    dictionary: Dictionary
    sides: Sides  # The frames, height and width of the images.
    # Each channel's mean and standard deviation.
    centre: Array
    std: Array
    network: NetworkDenoiser | None  # None unless its codes are to be features too.

    @property
    def _signals(self) -> bool:
        return self.sides[1] == 1

    def _grid(self, scale: int, most: int) -> Sides:
        most = most if self._signals else math.ceil(most / scale)
        return tuple(min(max(round(side / (_WINDOW * scale)), 1), most) for side in self.sides)

    def _bank(self, layer: int, scale: int, source: Source, most: int) -> Bank:
        """Return a bank with no filters yet, and at most ``most`` windows along a side."""
        shape = self.dictionary.filters[layer].shape
        grid = self._grid(scale, most)
        empty = np.zeros((0, shape[1]), np.float32)
        dilated = self._signals and not layer
        return Bank(layer, scale, source, (1, *shape[3:])[-3:], grid, empty, dilated=dilated)

    def _others(self, scales: list[int], most: int) -> list[Columns]:
        channels = len(self.centre)
        count = self.dictionary.filters[0].shape[1]
        if 0 not in self.dictionary.used:
            return []
        if self._signals:
            kinds = product(self._sources[:2], scales)
            return [
                Exceedance.plan(source, scale, count, channels, inner=most > 1)
                for source, scale in kinds
            ]
        others: list[Columns] = [Brightness(self._grid(_BRIGHTNESS_SCALE, most), channels)]
        if self.network:
            grids = tuple(self._grid(scale, most) for scale in _NETWORK_SCALES)
            others.append(NetworkCodes(self.network, grids))
        return others

    @property
    def _sources(self) -> tuple[Source, ...]:
        return ("shape", "slope", "level") if self._signals else ("shape",)

    def _pyramid(self, scales: list[int], most: int) -> Pyramid:
        used = self.dictionary.used
        pools = tuple((1, *pool) for pool in self.dictionary.pools[: max(used)])
        banks = [self._bank(0, s, source, most) for source in self._sources for s in scales]
        above = accumulate((pool[2] for pool in pools), mul)
        banks = banks[: None if 0 in used else 1]
        banks += [self._bank(layer, scale, "shape", most) for layer, scale in enumerate(above, 1)]
        return Pyramid(
            self.centre,
            self.std,
            banks=tuple(banks),
            pools=pools,
            layers=used,
            means=np.zeros(0),
            gains=np.zeros(0),
            others=tuple(self._others(scales, most)),
            sparsity_power=_SPARSITY_POWER,
        )

    def pyramid(self, windows: int | None, position_importance: float = np.inf) -> Pyramid:
        """Return a pyramid with nothing learned yet, and at most ``windows`` along a side.

        If ``windows`` is None, their number follows ``position_importance``. Windows, and then
        scales, are dropped until the columns fit the budget.
        """
        _, h, w = self.sides
        reach = max(self.dictionary.filters[0].shape[-1] - self._signals, 1)
        scales = [2**i for i in range(w.bit_length()) if not i or reach * 2**i < max(h, w)]
        budget = _MOST_COLUMNS
        if not (windows or self._signals or max(self.dictionary.used) or self.network):
            budget = int(
                np.clip(4 * len(self.centre) * math.prod(self.sides), _LEAST_BUDGET, budget)
            )
        most = _SIGNAL_WINDOWS if self._signals else _PICTURE_WINDOWS
        windows = windows or round(
            float(np.clip(_WINDOWS_PER_PLACE * position_importance, 2, most))
        )
        windows = min(windows, math.ceil(max(self.sides) / _WINDOW))
        for every, fewer in np.ndindex(len(scales), windows):
            pyramid = self._pyramid(scales[:: every + 1], windows - fewer)
            if sum(block.columns for block in pyramid.blocks()) <= budget:
                break
        return pyramid
