"""The shapes of the layers that an estimator's parameters ask for."""

from dataclasses import dataclass

import numpy as np

from skcfa._inputs.batch import Layout
from skcfa._runtime.geometry import (
    MOST_FILTERS,
    MOST_TAPS,
    bank_shape,
    check_size,
    planar_shape,
    planar_size,
)
from skcfa._runtime.types import Array


@dataclass(frozen=True)
class Architecture:
    """The layers to learn. Each tuple has an entry for each layer, from the image upwards."""

    n_filters: tuple[int, ...]
    filter_sizes: tuple[object, ...]
    separate_channels: bool = False
    #: As in ``Layout``.
    axes: int = 0
    #: The sizes of the pooling blocks between each layer and the next.
    pool_sizes: tuple[object, ...] = ()
    # These two are as in ``Dictionary``.
    deep: bool = False
    used: tuple[int, ...] = (0,)
    #: Whether unpooling tries every position, and whether the layers are then trained jointly.
    greedy: bool = False
    joint: bool = False

    def shapes(self, layout: Layout, first: Array | None = None) -> list[tuple[int, ...]]:
        """Return the shape of each layer's banks of filters, taking that of ``first`` if it is
        given.
        """
        sizes = [bank_shape(size, layout.image_shape, layout.axes) for size in self.filter_sizes]
        check_size([max(self.n_filters)], "n_filters", MOST_FILTERS, "filters")
        check_size(sizes[0][1:], "filter_size", MOST_TAPS, "positions under a filter")
        reach = np.array(sizes[0][-2:], object)  # Python's integers cannot overflow.
        spacing = np.ones(2, object)
        for size, pool in zip(sizes[1:], self.pools(layout), strict=True):
            spacing = spacing * pool
            reach = reach + spacing * size[-2:] - 1
            check_size(reach, "filter_size, with pool_size,", MOST_TAPS, "positions under a filter")
        banks = sizes[0][0] if self.separate_channels else 1
        shapes = [(banks, self.n_filters[0], sizes[0][0] // banks, *sizes[0][1:])]
        shapes = shapes if first is None else [first.shape]
        for count, size in zip(self.n_filters[1:], sizes[1:], strict=True):
            shapes.append((shapes[0][0], count, shapes[-1][1], *size[1:]))
        return shapes

    def pools(self, layout: Layout) -> list[tuple[int, int]]:
        """Return the height and width of the blocks between each layer and the next."""
        shape = planar_shape(layout.image_shape)
        return [planar_size(size, shape, "pool_size") for size in self.pool_sizes]
