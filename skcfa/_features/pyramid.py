"""Pooled features: banks of filters at several scales, and any layers above them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from skcfa._dictionary.coding import Coding
from skcfa._dictionary.stack import Stack
from skcfa._features.bank import WHOLE, Bank, Response
from skcfa._kernels.patches import Sides
from skcfa._runtime.types import Array

_ANTIALIAS = 0.7
_BATCH_VALUES = 2**13  # So that the patches stay in the processor's cache.


class Scales:
    """What each bank of a pyramid reads of some images, made when it is first asked for."""

    def __init__(self, images: Array, pools: Sequence[Sides]) -> None:
        self._inputs, self._pools = {(0, 1): images}, pools

    def _shrunk(self, scale: int) -> Array:
        if (0, scale) not in self._inputs:
            finer = ndimage.gaussian_filter(self._shrunk(scale // 2), _ANTIALIAS, axes=(2, 3))
            self._inputs[0, scale] = finer[:, :, ::2, ::2]
        return self._inputs[0, scale]

    def inputs(self, bank: Bank) -> Array:
        """Return a bank's inputs. The first bank of the layer below must have responded."""
        if bank.layer:
            return self._inputs[bank.layer, 1]
        return self._shrunk(1 if bank.dilated else bank.scale)

    def respond(self, bank: Bank) -> Response:
        """Return what a bank finds."""
        response = Response(bank, self.inputs(bank))
        if bank.layer < len(self._pools) and (bank.layer + 1, 1) not in self._inputs:
            self._inputs[bank.layer + 1, 1] = response.pooled_maps(self._pools[bank.layer])
        return response


@dataclass(frozen=True, eq=False)
class Pyramid:
    """The images are standardised by channel, and the columns centred and weighed by block."""

    centre: Array  # Of each channel, in the user's units, as ``spread`` is.
    spread: Array
    banks: tuple[Bank, ...]
    pools: tuple[Sides, ...]  # Between each layer and the next.
    layers: tuple[int, ...]  # Those that give columns.
    means: Array  # Of the columns.
    gains: Array
    sample: Array | None = None  # What ``partial_fit`` has seen, until there is enough of it.

    def standardize(self, images: Array) -> Array:
        """Turn planar images in the user's units into the banks' inputs."""
        volumes = images.reshape(len(images), -1, len(self.centre), *images.shape[2:])
        return np.asarray((np.moveaxis(volumes, 2, -1) - self.centre) / self.spread, np.float32)

    def responses(self, inputs: Array) -> Iterator[Response]:
        """Yield what each bank that gives columns finds."""
        scales = Scales(inputs, self.pools)
        for bank in self.banks:
            response = scales.respond(bank)
            if bank.layer in self.layers:
                yield response

    def columns(self, inputs: Array) -> Array:
        """Return the columns before they are centred and weighed."""
        step = max(_BATCH_VALUES // inputs[0, ..., 0].size, 1)
        parts = (inputs[i : i + step] for i in range(0, len(inputs), step))
        return np.block([[r.columns.reshape(len(x), -1) for r in self.responses(x)] for x in parts])

    @property
    def used(self) -> list[Bank]:
        """The banks that give columns."""
        return [bank for bank in self.banks if bank.layer in self.layers]

    def blocks(self) -> list[tuple[int, int]]:
        """Return the windows and the columns of each block: a bank's grid, or one of its wholes."""
        return [
            (windows, windows * 2 * bank.filters.shape[1])
            for bank in self.used
            for windows in (bank.windows, *[1] * len(WHOLE))
            if windows
        ]

    def with_dictionary(self, stack: Stack, coding: Coding, channels: int) -> "Pyramid":
        return self

    def __len__(self) -> int:
        return len(self.means)

    def names(self) -> list[str]:
        return [name for bank in self.used for name in bank.names()]

    def __call__(self, images: Array) -> Array:
        columns = self.columns(self.standardize(images))
        return np.asarray((columns - self.means) * self.gains)
