"""The factor model as a prior: the denoiser that ``fit`` trains on the user's kind of data."""

from dataclasses import dataclass, field, replace

import numpy as np

from skcfa._priors.factor_layers import Factors
from skcfa._priors.protocols import Channels, Fill
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, Weights
from skcfa._runtime.workers import checkpoint


class Volumes:
    """Converts planar images to the factor model's layout, ``(n, frames, h, w, channels)``.

    It also shifts them by ``offset`` against the model's grid of cells.
    """

    def __init__(self, shape: tuple[int, ...], channels: int, offset: tuple[int, int]) -> None:
        self._shape = shape[0], shape[1] // channels, channels, *shape[2:]
        self._offset = offset

    def _pad(self, images: Array, fill: Fill) -> Array:
        down, across = self._offset
        *lead, h, w = images.shape
        padded = np.zeros((*lead, h + down, w + across), images.dtype)
        padded[..., down:, across:] = images
        if fill != "constant":
            padded[..., :down, :] = padded[..., down : down + 1, :]
            padded[..., :across] = padded[..., across : across + 1]
        return padded

    def planes(self, images: Array, fill: Fill = "symmetric") -> Array:
        return np.moveaxis(self._pad(images.reshape(self._shape), fill), 2, -1)

    def levels(self, levels: Array) -> Array:
        if levels[0].size == 1:
            return levels
        n, frames, channels, h, w = self._shape
        levels = np.broadcast_to(levels, (n, frames * channels, h, w))
        return np.asarray(self.planes(levels).mean(axis=-1))

    def images(self, planes: Array) -> Array:
        images = np.moveaxis(planes, -1, 2)[..., self._offset[0] :, self._offset[1] :]
        return images.reshape(len(planes), -1, *self._shape[3:])


@dataclass(frozen=True, eq=False)
class FactorDenoiser:
    """A trained factor model. Its weight ``filters0`` starts as the dictionary's first layer."""

    name = "factors"

    weights: Weights
    stride: tuple[int, int]  # The sides of a cell: the maps have an entry for each.
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @property
    def network(self) -> Factors:
        """The weights, ready to run."""
        return self.memo.get("network", lambda: Factors(self.weights, self.stride))

    def with_weights(self, weights: Weights) -> "FactorDenoiser":
        """Return the prior with other weights."""
        return replace(self, weights=weights)

    def view(self, images: Array, number: int) -> Volumes:
        """Return one of the shifts with which images of this shape are shown to the model."""
        banks, _, depth = self.weights["filters0"].shape[:3]
        down, across = self.stride
        offset = number % down, (number + number // 2) % across
        return Volumes(images.shape, banks * depth, offset)

    def __call__(
        self, images: Array, sigma: Array, *, view: int = 0, channels: Channels = Channels.COLOURS
    ) -> Array:
        checkpoint()
        way = self.view(images, view)
        return way.images(self.network(way.planes(images), way.levels(sigma)))
