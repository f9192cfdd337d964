"""Layers of filters, their projection to the image, and its gradient."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from skcfa._kernels.volume import fold, unroll
from skcfa._runtime.geometry import to_components
from skcfa._runtime.types import Array, ImageShape


def filter_dot(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of filters."""
    return np.asarray(np.sum(left * right, axis=tuple(range(2, left.ndim)), keepdims=True))


def normalize(filters: Array) -> Array:
    """Scale each filter to norm 1."""
    return np.asarray(filters / np.sqrt(np.maximum(filter_dot(filters, filters), 1e-30)))


def unpool(values: Array, positions: Array, size: tuple[int, int]) -> Array:
    """Put each value back at its row-major position in a block of ``size``."""
    *lead, rows, columns = values.shape
    blocks = values[..., None] * (positions[..., None] == np.arange(size[0] * size[1]))
    blocks = blocks.reshape(*values.shape, *size).swapaxes(-3, -2)
    return np.asarray(blocks.reshape(*lead, rows * size[0], columns * size[1]))


def _margins(size: tuple[int, ...], wanted: tuple[int, ...]) -> list[tuple[int, int]]:
    return [((w - s) // 2, (w - s + 1) // 2) for s, w in zip(size, wanted, strict=True)]


def along_sphere(gradient: Array, filters: Array) -> Array:
    """Turn a gradient in ``normalize(filters)`` into one in ``filters``."""
    unit = normalize(filters)
    along = filter_dot(gradient, unit)
    norms = filter_dot(filters, unit)
    return np.asarray((gradient - along * unit) / np.maximum(norms, 1e-12))


@dataclass(frozen=True, eq=False)
class Stack:
    """Each layer's ``(banks, n_filters, depth, fh, fw)`` filters, from the image upwards. Those of
    a volume have their frames before fh.

    An upper filter's entry stands for one code of the layer below, in a block of ``pools``;
    ``maps`` says at which position of the block. ``used`` lists the layers that code an image.
    """

    filters: list[Array]
    pools: list[tuple[int, int]] = field(default_factory=list)
    maps: list[Array] = field(default_factory=list)
    used: tuple[int, ...] = (0,)
    deep: bool = False  # Otherwise there is one layer, which is used at whatever norm it has.

    def _spread(self, layer: int, filters: Array) -> Array:
        """Lay an upper layer's filters out on the image's grid of pixels."""
        codes = unpool(filters, self.maps[layer - 1], self.pools[layer - 1])
        down, across = np.prod([(1, 1), *self.pools[: layer - 1]], axis=0)
        rows, columns = codes.shape[-2:]
        spread = np.zeros((*codes.shape[:-2], (rows - 1) * down + 1, (columns - 1) * across + 1))
        spread[..., ::down, ::across] = codes
        return spread

    def project(self) -> list[Array]:
        """Return what each filter of each layer synthesises in the image."""
        projected = [self.filters[0].astype(np.float64)]
        for layer, filters in enumerate(self.filters[1:], 1):
            spread, below = self._spread(layer, filters), projected[-1]
            size = np.add(spread.shape[3:], below.shape[3:]) - 1
            spectra = np.einsum(
                "bkc...,bcd...->bkd...", fft.rfftn(spread, size), fft.rfftn(below, size)
            )
            projected.append(fft.irfftn(spectra, size))
        return projected

    def joined(self) -> Array:
        """Return the used layers' projected filters, of norm 1, centred in one common size."""
        if not self.deep:
            return self.filters[0].astype(np.float32)
        projected = self.project()
        return join([normalize(projected[layer]) for layer in self.used])

    def dictionary(self, channels: int) -> Array:
        """Return ``joined()`` as the solvers take it, for images of this many channels."""
        return unroll(self.joined(), channels)

    def components(self, image_shape: ImageShape, axes: int) -> list[Array]:
        """Return each layer's filters as the user sees them, with the maps below last."""
        upper = (
            to_components(f, (1, 1)).reshape(f.shape[1], *f.shape[-2:], *f.shape[3:-2], -1)
            for f in self.filters[1:]
        )
        return [to_components(self.filters[0], image_shape, axes), *upper]

    def with_upper_components(self, components: list[Array]) -> "Stack":
        """Return the stack with other upper layers, given as ``components`` gives them."""
        upper = []
        for new, old in zip(components, self.filters[1:], strict=True):
            places = to_components(np.arange(old.size).reshape(old.shape), (1, 1)).ravel()
            upper.append(new.ravel()[np.argsort(places)].reshape(old.shape))
        return replace(self, filters=[self.filters[0], *upper])

    def projected(self, image_shape: ImageShape, axes: int) -> list[Array]:
        """Return ``project()`` as the user sees it, with norm 1."""
        layers = (normalize(layer).astype(self.filters[0].dtype) for layer in self.project())
        return [to_components(layer, image_shape, axes) for layer in layers]

    def gradient(self, by_dictionary: Array) -> list[Array]:
        """Carry a gradient in ``dictionary()`` back to each layer's filters."""
        projected = self.project()
        by_dictionary = fold(by_dictionary, join([projected[i] for i in self.used]).shape)
        by_projected, first = [np.zeros_like(filters) for filters in projected], 0
        for layer in self.used:
            count, size = projected[layer].shape[1], projected[layer].shape[3:]
            margins = zip(_margins(size, by_dictionary.shape[3:]), size, strict=True)
            window = (slice(start, start + side) for (start, _), side in margins)
            part = by_dictionary[(np.s_[:], np.s_[first : first + count], np.s_[:], *window)]
            by_projected[layer], first = along_sphere(part, projected[layer]), first + count
        upper = []
        for layer in range(len(projected) - 1, 0, -1):
            filters, below = self.filters[layer], projected[layer - 1]
            spread, size = self._spread(layer, filters), projected[layer].shape[3:]
            spectra = fft.rfftn(by_projected[layer], size)
            by_spread = np.einsum("bkd...,bcd...->bkc...", spectra, fft.rfftn(below, size).conj())
            by_below = np.einsum("bkd...,bkc...->bcd...", spectra, fft.rfftn(spread, size).conj())
            by_projected[layer - 1] += fft.irfftn(by_below, size)[tuple(map(slice, below.shape))]
            # Spreading only moves entries, so spreading their numbers shows where each one went.
            numbers = self._spread(layer, np.arange(1, filters.size + 1).reshape(filters.shape))
            where = np.nonzero(numbers)
            by_filters = np.zeros(filters.size)
            by_filters[numbers[where].astype(int) - 1] = fft.irfftn(by_spread, size)[where]
            upper.append(by_filters.reshape(filters.shape))
        return [by_projected[0], *upper[::-1]]

    def with_first(self, filters: Array) -> "Stack":
        """Return the stack with another first layer."""
        return replace(self, filters=[filters, *self.filters[1:]])

    def astype(self, dtype: DTypeLike) -> "Stack":
        """Return the stack in another precision."""
        return replace(self, filters=[layer.astype(dtype) for layer in self.filters])

    def with_filters(self, filters: list[Array]) -> "Stack":
        """Return the stack with other filters, scaled to norm 1."""
        return replace(self, filters=[normalize(layer) for layer in filters])


def join(layers: list[Array]) -> Array:
    """Centre several layers' projected filters in the largest one's size, as one dictionary."""
    size = layers[-1].shape[3:]
    padded = [np.pad(layer, [(0, 0)] * 3 + _margins(layer.shape[3:], size)) for layer in layers]
    return np.concatenate(padded, axis=1).astype(np.float32)
