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

_MOST_COLUMNS, _LEAST_BUDGET = 10_000, 3200
_SPARSITY_POWER = 0.45
_WINDOW = 4  # Positions in the finest window.
_PICTURE_WINDOWS, _SIGNAL_WINDOWS = 8, 4  # Along a side.
_WINDOWS_PER_PLACE = 250
_BRIGHTNESS_SCALE, _NETWORK_SCALES = 2, (2, 2, 4)  # Those whose windows they share.


@dataclass(frozen=True)
class Plan:
    """What the features are to be of."""

    dictionary: Dictionary
    sides: Sides  # The frames, height and width of the images.
    centre: Array  # Of each channel, as ``std`` is.
    std: Array
    network: NetworkDenoiser | None  # If its codes are wanted.

    @property
    def _signals(self) -> bool:
        return self.sides[1] == 1

    def _grid(self, scale: int, most: int) -> Sides:
        most = most if self._signals else math.ceil(most / scale)
        return tuple(min(max(round(side / (_WINDOW * scale)), 1), most) for side in self.sides)

    def _bank(self, layer: int, scale: int, source: Source, most: int) -> Bank:
        shape, grid = self.dictionary.filters[layer].shape, self._grid(scale, most)
        empty, dilated = np.zeros((0, shape[1]), np.float32), self._signals and not layer
        return Bank(layer, scale, source, (1, *shape[3:])[-3:], grid, empty, dilated=dilated)

    def _others(self, scales: list[int], most: int) -> list[Columns]:
        channels, count = len(self.centre), self.dictionary.filters[0].shape[1]
        if 0 not in self.dictionary.used:
            return []
        if self._signals:
            kinds = product(self._sources[:2], scales)
            return [Exceedance.plan(*kind, count, channels, inner=most > 1) for kind in kinds]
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
        empty, others = np.zeros(0), tuple(self._others(scales, most))
        parts = self.centre, self.std, tuple(banks), pools, used, empty, empty
        return Pyramid(*parts, others=others, sparsity_power=_SPARSITY_POWER)

    def pyramid(self, windows: int | None, position_importance: float = np.inf) -> Pyramid:
        """Return the columns, with nothing learned yet, for at most ``windows`` along a side.

        Without that they are the fewer, the less ``position_importance`` matters.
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
