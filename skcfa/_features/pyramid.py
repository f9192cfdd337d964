"""Pooled features: banks of filters at several scales, and any layers above them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from skcfa._dictionary.dictionary import Dictionary
from skcfa._features.bank import WHOLE, Bank, Response
from skcfa._features.protocol import Block, Columns
from skcfa._kernels.patches import Sides
from skcfa._runtime.types import Array

_ANTIALIAS = 0.7
_BATCH_VALUES = 2**16  # So that the patches stay in the processor's cache.


class Scales:
    """The inputs of each bank of a pyramid, computed when they are first needed."""

    def __init__(self, images: Array, pools: Sequence[Sides], sparsity: float = 1.0) -> None:
        self._inputs = {(0, 1): images}
        self._pools = pools
        self._sparsity = sparsity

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
        feeds = bank.layer < len(self._pools) and (bank.layer + 1, 1) not in self._inputs
        block = self._pools[bank.layer] if feeds else None
        response = Response(bank, self.inputs(bank), self._sparsity, block)
        if response.upper_inputs is not None:
            self._inputs[bank.layer + 1, 1] = response.upper_inputs
        return response


@dataclass(frozen=True, eq=False)
class Pyramid:
    """Pooled features. Images are standardised by channel, and columns are weighted by block."""

    # Each channel's mean and standard deviation, in the user's units.
    centre: Array
    std: Array
    banks: tuple[Bank, ...]
    #: The size of the pooling blocks between each layer and the next.
    pools: tuple[Sides, ...]
    #: The layers that give columns.
    layers: tuple[int, ...]
    # The columns are centred by ``means``, and then multiplied by ``gains``.
    means: Array
    gains: Array
    sample: Array | None = None  # What ``partial_fit`` has seen, until there is enough of it.
    others: tuple[Columns, ...] = ()  # Their columns follow those of the banks.
    rescaling: float | Array = 1.0  # Each channel's unit in the dictionary, over its ``std``.
    sparsity: float = 1.0  # The share of a bank's responses that may be pooled.
    #: The number of codes of a training image, which turns a ``sparsity`` that is a count into a
    #: share. If it is 0, ``sparsity`` has no effect.
    n_codes: int = 0
    #: The share of responses is the share of codes to this power, as one code excites many of them.
    sparsity_power: float = 1.0
    #: How much position mattered in the training images. It set the number of windows.
    position_importance: float = np.inf

    def standardize(self, images: Array) -> Array:
        """Turn planar images in the user's units into the banks' inputs."""
        volumes = images.reshape(len(images), -1, len(self.centre), *images.shape[2:])
        inputs = np.moveaxis(volumes, 2, -1) - self.centre
        inputs /= self.std
        return np.ascontiguousarray(inputs, np.float32)

    def rescale(self, layers: list[Array]) -> list[Array]:
        """Convert the layers of a ``Dictionary`` to the units of standardised images."""
        banks, _, depth, *sides = layers[0].shape
        factors = np.resize(self.rescaling, (banks, 1, depth, *[1] * len(sides)))
        return [layers[0] * factors, *layers[1:]]

    def responses(self, inputs: Array) -> Iterator[Response]:
        """Yield the response of each bank that gives columns."""
        scales = Scales(inputs, self.pools, self.sparsity)
        for bank in self.banks:
            response = scales.respond(bank)
            if bank.layer in self.layers:
                yield response

    def columns(self, inputs: Array) -> Array:
        """Return the columns before they are centred and weighed."""
        step = max(_BATCH_VALUES // inputs[0].size, 1)
        parts = (inputs[i : i + step] for i in range(0, len(inputs), step))
        return np.vstack([self._columns(part) for part in parts])

    def _columns(self, inputs: Array) -> Array:
        pooled = [found.columns.reshape(len(inputs), -1) for found in self.responses(inputs)]
        return np.hstack(pooled + [other(inputs) for other in self.others])

    @property
    def used(self) -> list[Bank]:
        """The banks that give columns."""
        return [bank for bank in self.banks if bank.layer in self.layers]

    def blocks(self) -> list[Block]:
        """Return the runs of columns: for each bank, its grid and then each of ``WHOLE``."""
        blocks = [
            # Position matters more in pictures than in signals, so their grids weigh more.
            Block(
                "upper layers" if bank.layer else "first layer",
                1 if self.banks[0].dilated else windows,
                windows * 2 * bank.filters.shape[1],
            )
            for bank in self.used
            for windows in (bank.windows, *[1] * len(WHOLE))
            if windows
        ]
        return blocks + [block for other in self.others for block in other.blocks()]

    def with_sparsity(self, sparsity: float | None) -> "Pyramid":
        if not (sparsity and self.n_codes):
            return replace(self, sparsity=1.0)
        share = sparsity / self.n_codes if isinstance(sparsity, int | np.integer) else sparsity
        return replace(self, sparsity=float(share) ** self.sparsity_power)

    def with_dictionary(self, dictionary: Dictionary) -> "Pyramid":
        layers = self.rescale(dictionary.filters)
        banks = tuple(bank.with_filters(layers) for bank in self.banks)
        return replace(self, banks=banks, others=tuple(o.with_filters(layers) for o in self.others))

    def __len__(self) -> int:
        return len(self.means)

    def names(self) -> list[str]:
        parts: list[Bank | Columns] = [*self.used, *self.others]
        return [name for part in parts for name in part.names()]

    def __call__(self, images: Array) -> Array:
        columns = self.columns(self.standardize(images))
        return np.asarray((columns - self.means) * self.gains)
