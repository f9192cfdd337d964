"""The filters, with what their events are like, and the same as atoms of the whitened data."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from skcfa._events.background import Background
from skcfa._kernels.matching import paste
from skcfa._kernels.simd import plain
from skcfa._runtime.types import Array, Index

#: Deviations by which an event must stand out. Noise does so a few times in a million.
SIGNIFICANT = 4.5
#: The most ways in which a filter's events vary.
WAYS = 2
_UNKNOWN_RESIDUE = 0.1
_ALIGNED = 2.0  # A large residue, over the usual. All of it may suit a filter that covers it.
_FINER = 4  # Lags to a sample.
# Correlations past which a second event is the first once more: in its own main lobe, and anywhere.
_SAME, _ALIKE = 0.1, 0.6


def reach_of(size: tuple[int, ...], wide: bool = False) -> tuple[int, ...]:
    """Return how far surrounds go past a filter of a size or, with ``wide``, their own size."""
    lengths = 2 if size[0] == 1 else 1
    return tuple((side > 1) * lengths * side // (1 + 2 * lengths * wide) for side in size)


def norms(filters: Array) -> Array:
    """Return each filter's, so that it broadcasts against them."""
    return np.asarray(np.sqrt(np.sum(filters**2, axis=(-3, -2, -1), keepdims=True)) + 1e-30)


def synthesize(filters: Array, places: Array, sizes: Array, shape: tuple[int, ...]) -> Array:
    """Return the image, of ``(channels, h, w)``, that some events add up to.

    With ``(n, ways, channels, fh, fw)`` filters, each event has a size for each way.
    """
    image, ways = np.zeros(shape, np.float32), filters.shape[1] if filters.ndim > 4 else 1
    filters, sizes = filters.reshape(-1, ways, *filters.shape[-3:]), sizes.reshape(-1, ways)
    for way in range(ways):
        terms = plain(filters[:, way], np.float32), plain(places, np.intp)
        paste(image, *terms, plain(sizes[:, way], np.float32))
    return image


def cross_correlations(atoms: Array) -> Array:
    """Return those of every pair of ``(n, channels, h, w)``, centred on a lag of zero."""
    lags = [2 * side - 1 for side in atoms.shape[2:]]
    spectra = np.moveaxis(fft.rfft2(atoms.astype(np.float32), lags), (0, 1), (2, 3))
    products = np.moveaxis(spectra @ spectra.conj().swapaxes(2, 3), (2, 3), (0, 1))
    return np.asarray(fft.fftshift(fft.irfft2(products, lags), (2, 3)), np.float32)


@dataclass(frozen=True, eq=False)
class EventStatistics:
    """What each filter's events are like."""

    variations: Array  # (n, ways, channels, fh, fw), each at its deviation for an amplitude of 1.
    residues: Array  # The share of an event's whitened power that those still leave.
    floors: Array  # An amplitude below which an event is not like the others.
    noises: Array  # The local noise that the floors were found in. In less, they fall with it.
    surrounds: Array  # Whitened, for a size of 1, and past the filters by ``reach_of`` them.

    @classmethod
    def unknown(cls, filters: Array) -> "EventStatistics":
        """Return those of filters that have had no events yet."""
        ones, variations = np.ones(len(filters)), np.zeros((len(filters), WAYS, *filters.shape[1:]))
        wide = np.add(size := filters.shape[2:], np.multiply(2, reach_of(size)))
        surrounds = np.zeros((*filters.shape[:2], *wide), np.float32)
        return cls(variations, _UNKNOWN_RESIDUE * ones, 0 * ones, ones, surrounds)

    def _parts(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    def __add__(self, other: "EventStatistics") -> "EventStatistics":
        return EventStatistics(
            *map(np.concatenate, zip(self._parts(), other._parts(), strict=True))
        )

    def __getitem__(self, index: Index) -> "EventStatistics":
        return EventStatistics(*(part[index] for part in self._parts()))


class Atoms(NamedTuple):
    """Some filters and their variations, whitened and orthonormal."""

    white: Array  # (n, 1 + ways, channels, h, w)
    raw: Array  # The same, before whitening.
    variances: Array  # (n, ways), for a size of 1.
    gram: Array  # (n, 1 + ways, n, 1 + ways, lags, lags)
    #: (n, n, lags, lags): what an event of size 1 adds to the squared threshold around it.
    spill: Array
    gains: Array  # The size of an event with an amplitude of 1.
    floors: Array  # As sizes.
    noises: Array
    surrounds: Array

    @classmethod
    def of(cls, filters: Array, statistics: EventStatistics, background: Background) -> "Atoms":
        """Whiten at least one filter."""
        used = statistics.variations[:, statistics.variations.any(axis=(0, 2, 3, 4))]
        raw = np.concatenate([filters[:, None], used], axis=1).astype(np.float64)
        white, (n, ways) = background.filter(raw), raw.shape[:2]
        sizes = np.zeros((n, ways))
        for v in range(ways):
            for earlier in range(v):
                overlap = np.sum(white[:, v] * white[:, earlier], axis=(1, 2, 3), keepdims=True)
                for part in (white, raw):
                    part[:, v] -= overlap * part[:, earlier]
            sizes[:, v] = (size := norms(white[:, v])).ravel()
            white[:, v], raw[:, v] = white[:, v] / size, raw[:, v] / size
        gram = cross_correlations(white.reshape(-1, *white.shape[2:]))
        gram, gains = gram.reshape(n, ways, n, ways, *gram.shape[2:]), sizes[:, 0]
        spill = _spill(white[:, 0], filters / background.std[:, None, None], statistics.residues)
        variances = (sizes[:, 1:] / gains[:, None]) ** 2
        return cls(
            white,
            raw,
            variances,
            gram,
            spill,
            gains,
            gains * statistics.floors,
            statistics.noises,
            statistics.surrounds,
        )

    def likeness(self) -> Array:
        """Return each two filters' greatest correlation, at any lag, also between the samples."""
        mains = self.gram[:, 0, :, 0]
        for axis in (2, 3):
            if (lags := mains.shape[axis]) > 1:
                mains = fft.irfft(fft.rfft(mains, axis=axis), _FINER * lags, axis) * _FINER
        return np.asarray(np.abs(mains).max(axis=(2, 3)))


def _spill(atoms: Array, shapes: Array, residues: Array) -> Array:
    """What an event leaves is noise to its neighbours, and lies about where its own power does.

    A real shape varies, and a pursuit would mend a wide or a late one with a second event. So
    where another shape is much the same as an event's, no smaller event may lie at all.
    """
    envelopes = np.sqrt(np.abs(ndimage.uniform_filter(atoms**2, (1, 1, 3, 3))))
    spill = _ALIGNED * residues[:, None, None, None] * cross_correlations(envelopes) ** 2
    margins = [(0, 0), (0, 0), *((0, n) for n in np.subtract(atoms.shape[2:], shapes.shape[2:]))]
    overlaps = cross_correlations(np.pad(shapes / norms(shapes), margins))
    same, centre = np.abs(overlaps) > _ALIKE, tuple(np.subtract(atoms.shape[2:], 1))
    for k in range(len(atoms)):
        lobes, _ = ndimage.label(overlaps[k, k] > _SAME)
        same[k, k] = lobes == lobes[centre]
    return np.asarray(np.maximum(spill, same), np.float32)
