"""Events: the places at which a filter stands out from the background, and its size at each.

All is measured after whitening, with filters of norm 1, so a size is in deviations of the noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage
from scipy.spatial import KDTree

from skcfa._dictionary.background import Background, local_mean
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.matching import paste, pursue
from skcfa._kernels.simd import plain
from skcfa._runtime.types import Array

#: Deviations by which an event must stand out. Noise does so a few times in a million.
SIGNIFICANT = 4.5
_LEAST_SEEN = 0.6  # The share of an event that must lie outside the gaps.
_DOMINANT = 0.8  # The share of a burst that one event must explain.
_SAME = 0.1  # The autocorrelation at which a filter's main lobe ends.
_MOST_OVERLAP = 16  # Events to a filter's area, on average.


class Events(NamedTuple):
    """What was found in one whitened image."""

    places: Array  # (n, 3): the filter, and the row and column of its corner.
    sizes: Array
    rivals: Array  # The size that each would have with its next best filter, or 0.
    residual: Array  # (channels, h, w), with NaN in the gaps.


def synthesize(filters: Array, places: Array, sizes: Array, shape: tuple[int, ...]) -> Array:
    """Return the image, of ``(channels, h, w)``, that some events add up to."""
    image = np.zeros(shape, np.float32)
    paste(image, plain(filters, np.float32), plain(places, np.intp), plain(sizes, np.float32))
    return image


def cut_out(image: Array, corners: Array, size: tuple[int, ...]) -> Array:
    """Return ``(n, channels, *size)`` windows of an image, given ``(n, 2)`` corners."""
    return sliding_window_view(image, size, (1, 2))[:, corners[:, 0], corners[:, 1]].swapaxes(0, 1)


def window_power(white: Array, size: tuple[int, ...]) -> Array:
    """Return the mean square in the window at each corner. It is NaN if too much of that is gap."""
    power = np.mean(white**2, axis=0)
    inside = tuple(slice(f // 2, n - (f - 1) // 2) for f, n in zip(size, power.shape, strict=True))
    seen = local_mean((~np.isnan(power)).astype(np.float32), size)
    return np.where(seen >= _LEAST_SEEN, local_mean(power, size), np.nan)[inside]


def _cross_correlations(atoms: Array) -> Array:
    lags = [2 * side - 1 for side in atoms.shape[2:]]
    spectra = fft.rfft2(atoms, lags)
    products = np.einsum("kcij,lcij->klij", spectra, spectra.conj())
    return np.asarray(fft.fftshift(fft.irfft2(products, lags), (2, 3)), np.float32)


class Search:
    """The responses of some whitened filters, ``atoms``, to a whitened image.

    With ``positive`` no event is negative. A local power above ``ceiling`` is a burst.
    """

    def __init__(self, white: Array, atoms: Array, positive: bool, ceiling: float = np.inf) -> None:
        self.white, self.atoms, self._positive = white, atoms.astype(np.float32), positive
        convolution, (fh, fw) = Convolution(self.atoms[None], white.shape), atoms.shape[2:]
        responses = convolution.unpack(convolution.analyze(np.nan_to_num(white)[None]))[0, 0]
        #: ``(filters, rows, columns)``, at each corner that keeps a filter inside the image.
        self.responses = responses[:, fh - 1 : white.shape[1], fw - 1 : white.shape[2]]
        self._gram, self._power = _cross_correlations(atoms), window_power(white, (fh, fw))
        self._least = np.where(self._power > ceiling, _DOMINANT * atoms[0].size * self._power, 0)

    def _costs(self, power: Array, threshold: float) -> Array:
        """An event must also stand out from what it leaves around it, if that is not noise."""
        count, least = self.atoms[0].size, min(SIGNIFICANT, threshold) ** 2
        costs = np.maximum(least * count / (count + least) * power, threshold**2)
        costs = np.maximum(costs, self._least)
        return plain(np.nan_to_num(costs, nan=np.inf), np.float32)

    def __call__(self, threshold: float, used: Array) -> Events:
        """Find the events of the filters that are listed in ``used``."""
        responses, gram = plain(self.responses[used], np.float32), self._gram[np.ix_(used, used)]
        size, power, n = self.atoms.shape[2:], self._power, 0
        cells = np.zeros((*(-(-a // b) for a, b in zip(power.shape, size, strict=True)), 4))
        room = _MOST_OVERLAP * math.prod(cells.shape[:2])
        places, (sizes, rivals) = np.zeros((room, 3), np.intp), np.zeros((2, room), np.float32)
        for last in (False, True):  # At first, the events that overlap one pass for noise.
            problem = responses, plain(gram, np.float32), self._costs(power, threshold)
            n = pursue(*problem, not self._positive, places, sizes, n, cells, rivals)
            residual = self.white - synthesize(
                self.atoms[used], places[:n], sizes[:n], self.white.shape
            )
            power = power if last else window_power(residual, size)
        places[:n, 0] = used[places[:n, 0]]
        return Events(places[:n], sizes[:n], rivals[:n], residual)


def norms(filters: Array) -> Array:
    """Return each filter's, so that it broadcasts against them."""
    return np.asarray(np.sqrt(np.sum(filters**2, axis=(1, 2, 3), keepdims=True)) + 1e-30)


@dataclass(frozen=True, eq=False)
class Detector:
    """Finds the events of ``(n, channels, fh, fw)`` filters, as ``Search`` does."""

    filters: Array
    background: Background
    threshold: float
    ceiling: float
    positive: bool

    def __call__(self, image: Array) -> Events:
        """Search an image that has been centred. The sizes are factors on ``filters``."""
        white, size = self.background.whiten(image), self.filters.shape[2:]
        if not len(self.filters) or np.less(image.shape[1:], size).any():
            return Events(np.zeros((0, 3), np.intp), np.zeros(0), np.zeros(0), white)
        atoms = self.background.filter(self.filters.astype(np.float64))
        search = Search(white, atoms / norms(atoms), self.positive, self.ceiling)
        found = search(self.threshold, np.arange(len(atoms)))
        places, sizes = self._merge(
            found.places, found.sizes / norms(atoms).ravel()[found.places[:, 0]]
        )
        return Events(places, sizes, 0 * sizes, found.residual)

    def _merge(self, places: Array, sizes: Array) -> tuple[Array, Array]:
        """Fold into each event the weaker ones of its filter that lie within its main lobe.

        A real shape varies, and the pursuit mends a wide or a late one with a second copy. Those
        are one occurrence, whose size is that of their sum along the stronger.
        """
        centre, sizes = np.subtract(self.filters.shape[2:], 1), sizes.copy()
        kept = np.ones(len(sizes), bool)
        for k, shape in enumerate(self.filters / self.background.spread[:, None, None]):
            overlaps = _cross_correlations(shape[None] / norms(shape[None]))[0, 0]
            lobes, _ = ndimage.label(overlaps > _SAME)
            own = np.flatnonzero(places[:, 0] == k)
            own = own[np.argsort(-np.abs(sizes[own]))]
            pairs = KDTree(places[own, 1:] / (centre + 0.5)).query_pairs(1, np.inf)
            for strong, weak in (own[list(pair)] for pair in sorted(pairs)):
                lag = tuple(places[weak, 1:] - places[strong, 1:] + centre)
                if kept[strong] and kept[weak] and lobes[lag] == lobes[tuple(centre)]:
                    sizes[strong], kept[weak] = sizes[strong] + overlaps[lag] * sizes[weak], False
        return places[kept], sizes[kept]
