"""The dictionary: layers of filters, with which images are encoded and decoded."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from skcfa._dictionary.admm import Coded
from skcfa._dictionary.coding import sparse_code
from skcfa._dictionary.filters import filter_dot, normalize
from skcfa._dictionary.learning import FilterTrainer, LearningState
from skcfa._dictionary.subspace import MOST_CHANNELS, train_in_subspace
from skcfa._inputs.batch import Batch
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.volume import fold, unroll
from skcfa._runtime.geometry import to_components
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, ImageShape, Shape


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
class Dictionary:
    """One or more layers of filters.

    An entry of an upper filter stands for one code of the layer below, at a fixed position in a
    pooling block. Each upper filter can therefore be projected to the image, and the projected
    filters of all layers code an image together, as one layer would.
    """

    #: Each layer's banks of filters, from the image upwards.
    filters: list[Array]
    #: The height and width of the pooling blocks below each upper layer.
    pools: list[tuple[int, int]] = field(default_factory=list)
    #: For each entry of each upper layer, the position in its block that it stands for.
    positions: list[Array] = field(default_factory=list)
    #: The layers that code an image, counted from 0.
    used: tuple[int, ...] = (0,)
    #: Whether the filters are normalised before use. A single layer keeps the norms that it has.
    deep: bool = False
    #: The first layer's last step and its objective at each update, which ``update`` goes on from.
    velocity: Array | None = None
    history: Array = field(default_factory=lambda: np.zeros(0))
    #: Whether every code was zero while the first layer was learned.
    all_codes_zero: bool = False
    #: What has been computed from these filters.
    memo: Memo = field(default_factory=lambda: Memo(6), init=False, repr=False)

    @property
    def banks(self) -> Array:
        """The filters that code an image: the used layers', projected and centred in one size."""
        return self.memo.get("banks", self._join)

    def for_solver(self, channels: int) -> Array:
        """Return ``banks`` with two convolved axes, as the solvers take them."""
        return self.memo.get(channels, lambda: unroll(self.banks, channels))

    def encode(self, images: Array, **settings: Any) -> Coded:
        """Code ``(n, channels, h, w)`` images. The settings are those of ``sparse_code``."""
        return sparse_code(images, self.for_solver(images.shape[1]), memo=self.memo, **settings)

    def decode(self, maps: Array, shape: Shape) -> Array:
        """Return the images of a shape that some codes, laid out as by ``to_maps``, synthesise."""
        filters = self.for_solver(shape[0])
        convolution = Convolution(filters, shape)
        maps = maps.reshape(len(maps), self.banks.shape[1], *convolution.code_shape, -1)
        maps = np.moveaxis(maps, -1, 1).reshape(-1, *filters.shape[:2], *convolution.code_shape)
        return convolution.synthesize(convolution.pack(maps))

    def to_maps(self, codes: Array, shape: Shape) -> Array:
        """Lay the solver's codes out as the user gets them, for images of a shape."""
        return code_maps(codes, self.for_solver(shape[0]), shape, self.banks.shape[1])

    def update(
        self, batch: Batch, trainer: FilterTrainer, n_updates: int, *, one_pass: bool = False
    ) -> "Dictionary":
        """Return the dictionary after at most ``n_updates`` more updates of its first layer."""
        first = self.filters[0]
        state = LearningState(first.astype(np.float32), self.velocity, list(self.history))
        has_many_channels = first.ndim == 5 and len(first) == 1 and first.shape[2] > MOST_CHANNELS
        if has_many_channels and trainer.on_detail and not one_pass:
            state = train_in_subspace(trainer, state.filters, batch, n_updates)
        else:
            trainer.train(state, batch, n_updates, one_pass=one_pass)
        return replace(
            self.with_first(normalize(state.filters.astype(np.float64)).astype(first.dtype)),
            velocity=state.velocity,
            history=np.array(state.history),
            all_codes_zero=state.all_codes_zero,
        )

    def _spread(self, layer: int, filters: Array) -> Array:
        """Lay an upper layer's filters out on the image's grid of pixels."""
        codes = unpool(filters, self.positions[layer - 1], self.pools[layer - 1])
        down, across = np.prod([(1, 1), *self.pools[: layer - 1]], axis=0)
        rows, columns = codes.shape[-2:]
        spread = np.zeros((*codes.shape[:-2], (rows - 1) * down + 1, (columns - 1) * across + 1))
        spread[..., ::down, ::across] = codes
        return spread

    def project(self) -> list[Array]:
        """Return what each filter of each layer synthesises in the image."""
        projected = [self.filters[0].astype(np.float64)]
        for layer, filters in enumerate(self.filters[1:], 1):
            spread = self._spread(layer, filters)
            below = projected[-1]
            size = np.add(spread.shape[3:], below.shape[3:]) - 1
            spectra = np.einsum(
                "bkc...,bcd...->bkd...", fft.rfftn(spread, size), fft.rfftn(below, size)
            )
            projected.append(fft.irfftn(spectra, size))
        return projected

    def _join(self) -> Array:
        if not self.deep:
            return self.filters[0].astype(np.float32)
        projected = self.project()
        return join([normalize(projected[layer]) for layer in self.used])

    def components(self, image_shape: ImageShape, axes: int) -> list[Array]:
        """Return each layer's filters in the user's layout, with the layer below last."""
        upper = (
            to_components(f, (1, 1)).reshape(f.shape[1], *f.shape[-2:], *f.shape[3:-2], -1)
            for f in self.filters[1:]
        )
        return [to_components(self.filters[0], image_shape, axes), *upper]

    def with_upper_components(self, components: list[Array]) -> "Dictionary":
        """Return the dictionary with other upper layers, given as ``components`` gives them."""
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
        """Carry a gradient in ``for_solver`` back to each layer's filters."""
        projected = self.project()
        by_dictionary = fold(by_dictionary, join([projected[i] for i in self.used]).shape)
        by_projected = [np.zeros_like(filters) for filters in projected]
        first = 0
        for layer in self.used:
            count = projected[layer].shape[1]
            size = projected[layer].shape[3:]
            margins = zip(_margins(size, by_dictionary.shape[3:]), size, strict=True)
            window = (slice(start, start + side) for (start, _), side in margins)
            part = by_dictionary[(np.s_[:], np.s_[first : first + count], np.s_[:], *window)]
            by_projected[layer] = along_sphere(part, projected[layer])
            first = first + count
        upper = []
        for layer in range(len(projected) - 1, 0, -1):
            filters = self.filters[layer]
            below = projected[layer - 1]
            spread = self._spread(layer, filters)
            size = projected[layer].shape[3:]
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

    def with_first(self, filters: Array) -> "Dictionary":
        """Return the dictionary with another first layer."""
        return replace(self, filters=[filters, *self.filters[1:]])

    def astype(self, dtype: DTypeLike) -> "Dictionary":
        """Return the dictionary in another precision."""
        return replace(self, filters=[layer.astype(dtype) for layer in self.filters])


def join(layers: list[Array]) -> Array:
    """Centre several layers' projected filters in the largest one's size, as one dictionary."""
    size = layers[-1].shape[3:]
    padded = [np.pad(layer, [(0, 0)] * 3 + _margins(layer.shape[3:], size)) for layer in layers]
    return np.concatenate(padded, axis=1).astype(np.float32)


def code_maps(codes: Array, filters: Array, shape: Shape, n_filters: int) -> Array:
    """Turn the solver's codes into ``(n, n_filters, rows, columns, frames and banks)``."""
    maps = Convolution(filters, shape).unpack(codes)
    return np.moveaxis(maps.reshape(len(maps), -1, n_filters, *maps.shape[3:]), 1, -1)
