"""The deep convolutional prior, known by its posterior mean: ``D(x + σ·noise, σ) ≈ E[x | ·]``.

The network takes grey images, so channels are first rotated, which leaves white noise white.
Colours and bands go onto their principal components, most of which are nearly empty. Frames are
seen in turn one by one, all together and in pairs: what moves suits the first, and what is still
the second.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from itertools import pairwise, product

import numpy as np
from scipy import fft, linalg

from skcfa._priors.network_layers import STRIDE, Network
from skcfa._priors.protocols import Channels, Denoiser, Fill
from skcfa._priors.spectra import SpectralDenoiser
from skcfa._runtime.geometry import blur
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, Shape, Weights
from skcfa._runtime.workers import checkpoint

_TILE = 512  # The longest side that is denoised at once; a tile's maps take about 100 MB.
_HALO = 32  # Pixels around a tile. Those further off change the result by a negligible amount.
_SMALLEST_SIDE = 4
# The network denoises between these numbers of a spectrum's components. The rest are blurred.
_FEWEST_COMPONENTS = 2
_MOST_COMPONENTS = 6
_BAND_BLUR = 4.0
# Channels are rotated if that brings the geometric mean of their variances below this share.
_LEAST_COMPACTION = 0.8
_LEAST_GAIN = 1e-4  # A channel with no noise is scaled as if it had this share of the noisiest's.


def suits_network(shape: Shape) -> bool:
    """Tell whether a planar shape is that of a picture, and not of a signal."""
    return min(shape[1:]) >= _SMALLEST_SIDE


def _tiles(length: int) -> Iterator[tuple[slice, slice, slice]]:
    """Yield, along an axis, what to read, what to keep of it, and where that goes."""
    edges = np.linspace(0, length // STRIDE, -(-length // _TILE) + 1).astype(int) * STRIDE
    for start, stop in pairwise(edges.tolist()):
        first = max(start - _HALO, 0)
        yield slice(first, stop + _HALO), slice(start - first, stop - first), slice(start, stop)


def _are_related(images: Array) -> Array:
    """Tell whether each image's channels are correlated, as colours are and most stains are not.

    A rotation of unrelated channels would only put the structure of each into all the others.
    """
    n, n_channels, h, w = images.shape
    blocks = images[..., : h // 4 * 4, : w // 4 * 4].reshape(n, n_channels, h // 4, 4, w // 4, 4)
    means = blocks.mean(axis=3).mean(axis=4, dtype=np.float64).reshape(n, n_channels, -1)
    means -= means.mean(axis=2, keepdims=True)
    means /= np.linalg.norm(means, axis=2, keepdims=True) + 1e-30
    _, log_determinant = np.linalg.slogdet(means @ means.swapaxes(1, 2))
    return np.asarray(log_determinant < n_channels * np.log(_LEAST_COMPACTION))


def _principal_axes(images: Array, view: int) -> Array:
    """Return each image's rotation of the channels, the weakest component first.

    Channels that have little in common are left as they are in every other view.
    """
    pixels = images.reshape(*images.shape[:2], -1).astype(np.float64)
    pixels -= pixels.mean(axis=2, keepdims=True)
    axes = np.linalg.eigh(pixels @ pixels.swapaxes(1, 2))[1].swapaxes(1, 2)
    # An eigenvector's sign is arbitrary, and must not flip when a solver perturbs the images.
    reference = 0.3 ** np.linspace(0, 2, images.shape[1])
    axes = np.where(axes @ reference[:, None] < 0, -axes, axes)
    if view % 2:
        return axes
    return np.where(_are_related(images)[:, None, None], axes, np.eye(images.shape[1]))


def _temporal_axes(count: int, view: int) -> Array:
    """Return cosine transforms over runs of frames."""
    length = (1, count, 2)[view % 3]
    edges = [0, *range(1 if length == 2 and view % 2 else length, count, length), count]
    runs = (fft.dct(np.eye(length), norm="ortho", axis=0) for length in np.diff(edges))
    return np.asarray(linalg.block_diag(*runs))[None]


class View:
    """One way of showing images to the network: with rotated channels, flipped and shifted.

    ``number`` chooses the view. ``upright`` and ``mirror`` are as in ``NetworkDenoiser``, and
    ``frames`` says that the channels are the frames of a video.
    """

    def __init__(
        self, images: Array, number: int, upright: bool, frames: bool = False, mirror: bool = False
    ) -> None:
        self._shape = images.shape
        _, channels, *sides = images.shape
        self._rotation = None
        if channels > 1:
            axes = _temporal_axes(channels, number) if frames else _principal_axes(images, number)
            self._rotation = axes.astype(images.dtype)
        turn = 4 * mirror * (number // 2 + number // 4 + number // 8) if upright else number
        self._flips = np.s_[:, :: (-1) ** (turn // 2), :: (-1) ** (turn // 4)]
        self._transposed = bool(turn % 2)
        # Sixteen views in a row have sixteen offsets, and each four have all four parities.
        offsets = (number + number // 8 * 2) % 4, (number // 2 + number // 4) % 4
        self._margins = [
            (0, 0),
            *((a, -(side + a) % STRIDE) for a, side in zip(offsets, sides, strict=True)),
        ]
        self._window = (
            slice(None),
            *(slice(a, a + side) for a, side in zip(offsets, sides, strict=True)),
        )

    def _mix(self, matrices: Array, images: Array) -> Array:
        return np.reshape(matrices @ images.reshape(*self._shape[:2], -1), self._shape)

    def _lay_out(self, images: Array, fill: Fill = "symmetric") -> Array:
        planes = np.pad(images.reshape(-1, *self._shape[2:])[self._flips], self._margins, fill)
        return planes.swapaxes(1, 2) if self._transposed else planes

    def planes(self, images: Array, fill: Fill = "symmetric") -> Array:
        """Return grey images, ``(n · channels, h, w)``, whose sides suit the network."""
        return self._lay_out(
            images if self._rotation is None else self._mix(self._rotation, images), fill
        )

    def levels(self, levels: Array) -> Array:
        """Return the standard deviation that the noise has in ``planes``."""
        levels = np.broadcast_to(levels, self._shape)
        if self._rotation is not None:
            levels = np.sqrt(self._mix(self._rotation**2, levels**2))
        return self._lay_out(levels)

    def images(self, planes: Array) -> Array:
        """Undo ``planes``. This is also the adjoint of ``planes`` with a "constant" fill."""
        planes = planes.swapaxes(1, 2) if self._transposed else planes
        images = planes[self._window][self._flips].reshape(self._shape)
        return (
            images if self._rotation is None else self._mix(self._rotation.swapaxes(1, 2), images)
        )


@dataclass(frozen=True, eq=False)
class NetworkDenoiser:
    """A trained network."""

    weights: Weights
    upright: bool = False  # Whether it was fine-tuned on images that are never turned.
    name: str = "network"
    mirror: bool = False  # Whether such images may be mirrored, left for right.
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @classmethod
    @cache
    def pretrained(cls) -> "NetworkDenoiser":
        """Return the network that was trained on photographs."""
        with (files(__package__) / "photographs.npz").open("rb") as file, np.load(file) as stored:
            return cls(dict(stored))

    @property
    def network(self) -> Network:
        """The weights, ready to run."""
        weights = self.weights.items()
        return self.memo.get(
            "network", lambda: Network({k: v.astype(np.float32) for k, v in weights})
        )

    def denoise_planes(self, planes: Array, levels: Array) -> Array:
        """Denoise grey images, a bounded number of pixels at a time."""
        out = np.empty(planes.shape, np.float32)
        count = max(_TILE**2 // 4 // planes[0].size, 1)
        for first, down, across in product(
            range(0, len(planes), count), *map(_tiles, planes.shape[1:])
        ):
            checkpoint()
            some = slice(first, first + count)
            read, kept, target = zip(down, across, strict=True)
            tile = self.network(planes[(some, *read)], levels[(some, *read)])
            out[(some, *target)] = tile[(slice(None), *kept)]
        return out

    def _denoise_bands(self, planes: Array, levels: Array, n_bands: int) -> Array:
        """Denoise each image's strong components of ``n_bands``, and only blur the others."""
        from_last = n_bands - np.arange(len(planes)) % n_bands
        strong = planes.std(axis=(1, 2)) > levels.mean(axis=(1, 2))
        strong = (strong | (from_last <= _FEWEST_COMPONENTS)) & (from_last <= _MOST_COMPONENTS)
        out = np.empty(planes.shape, np.float32)
        out[strong] = self.denoise_planes(planes[strong], levels[strong])
        out[~strong] = blur(planes[~strong], _BAND_BLUR)
        return out

    def with_weights(self, weights: Weights) -> "NetworkDenoiser":
        """Return the prior with other weights."""
        return NetworkDenoiser(weights, self.upright, self.name, self.mirror)

    def view(self, images: Array, number: int, frames: bool = False) -> View:
        """Return one of the ways in which images of this shape are shown to the network."""
        return View(images, number, self.upright, frames, self.mirror)

    def __call__(
        self, images: Array, sigma: Array, *, view: int = 0, channels: Channels = Channels.COLOURS
    ) -> Array:
        if sigma.shape[1] > 1:  # The rotation of the channels needs the same noise in each.
            by_channel = np.sqrt(np.mean(sigma**2, axis=(2, 3), keepdims=True)) + 1e-20
            gains = np.maximum(by_channel / by_channel.max(axis=1, keepdims=True), _LEAST_GAIN)
            return np.asarray(gains * self._denoise(images / gains, sigma / gains, view, channels))
        return self._denoise(images, sigma, view, channels)

    def _denoise(self, images: Array, sigma: Array, view: int, channels: Channels) -> Array:
        way = self.view(images, view, frames=channels is Channels.FRAMES)
        planes = way.planes(images)
        levels = way.levels(sigma)
        if channels is Channels.BANDS:
            return way.images(self._denoise_bands(planes, levels, n_bands=images.shape[1]))
        return way.images(self.denoise_planes(planes, levels))


def untrained_denoiser(shape: Shape) -> Denoiser:
    """Return the prior that needs none of the user's data."""
    return NetworkDenoiser.pretrained() if suits_network(shape) else SpectralDenoiser()
