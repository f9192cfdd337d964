"""The statistics of each filter's events, and the filters as atoms of the whitened data."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from skcfa._events.background import Background
from skcfa._kernels.matching import paste
from skcfa._kernels.simd import plain
from skcfa._runtime.types import Array, Index

#: An event must stand out by this many standard deviations. Noise does a few times in a million.
SIGNIFICANT = 4.5
#: The most variations of a filter: the principal ways in which its events differ from it.
MOST_VARIATIONS = 2
_UNKNOWN_RESIDUE = 0.1  # ``EventStatistics.residues`` of a filter that has had no events yet.
# The factor from a typical residue to a large one, all of which may match a filter that covers it.
_ALIGNED = 2.0
_FINER = 4  # Correlations are interpolated to this many lags in a sample.
# A second event only repeats the first if their shapes' correlation exceeds ``_ALIKE`` or, within
# the main lobe of the same filter's autocorrelation, ``_SAME``.
_ALIKE = 0.6
_SAME = 0.1


def reach_of(size: tuple[int, ...], wide: bool = False) -> tuple[int, ...]:
    """Return how far surrounds extend past a filter of a size.

    With ``wide``, ``size`` is that of the surrounds and not of the filter.
    """
    lengths = 2 if size[0] == 1 else 1
    return tuple((side > 1) * lengths * side // (1 + 2 * lengths * wide) for side in size)


def norms(filters: Array) -> Array:
    """Return each filter's norm, in a shape that broadcasts against the filters."""
    return np.asarray(np.sqrt(np.sum(filters**2, axis=(-3, -2, -1), keepdims=True)) + 1e-30)


def synthesize(filters: Array, places: Array, sizes: Array, shape: tuple[int, ...]) -> Array:
    """Return the sum of some events.

    Parameters
    ----------
    filters : ndarray of shape (n_filters, channels, fh, fw)
        With a second axis, each filter is stacked with its variations.
    places, sizes : ndarray
        As in ``Events``. Without variations, each event has a single size.
    shape : (channels, h, w)
        The shape of the result.
    """
    image = np.zeros(shape, np.float32)
    ways = filters.shape[1] if filters.ndim > 4 else 1
    filters = filters.reshape(-1, ways, *filters.shape[-3:])
    sizes = sizes.reshape(-1, ways)
    for way in range(ways):
        shapes = plain(filters[:, way], np.float32)
        paste(image, shapes, plain(places, np.intp), plain(sizes[:, way], np.float32))
    return image


def cross_correlations(atoms: Array) -> Array:
    """Correlate each pair of ``(n, channels, h, w)`` atoms, with a lag of zero in the middle."""
    lags = [2 * side - 1 for side in atoms.shape[2:]]
    spectra = np.moveaxis(fft.rfft2(atoms.astype(np.float32), lags), (0, 1), (2, 3))
    products = np.moveaxis(spectra @ spectra.conj().swapaxes(2, 3), (2, 3), (0, 1))
    return np.asarray(fft.fftshift(fft.irfft2(products, lags), (2, 3)), np.float32)


@dataclass(frozen=True, eq=False)
class EventStatistics:
    """What each filter's events are like."""

    #: ``(n, variations, channels, fh, fw)``, each at its standard deviation for an amplitude of 1.
    variations: Array
    #: The share of an event's whitened power that the filter and its variations leave unexplained.
    residues: Array
    #: The least amplitude of an event.
    floors: Array
    #: The local noise level at which each floor was found. In fainter noise it falls in proportion.
    noises: Array
    #: Whitened, and for an event of size 1. They extend past the filters by ``reach_of``.
    surrounds: Array

    @classmethod
    def unknown(cls, filters: Array) -> "EventStatistics":
        """Return the statistics to assume for filters that have had no events yet."""
        ones = np.ones(len(filters))
        variations = np.zeros((len(filters), MOST_VARIATIONS, *filters.shape[1:]))
        size = filters.shape[2:]
        wide = np.add(size, np.multiply(2, reach_of(size)))
        surrounds = np.zeros((*filters.shape[:2], *wide), np.float32)
        return cls(
            variations,
            residues=_UNKNOWN_RESIDUE * ones,
            floors=0 * ones,
            noises=ones,
            surrounds=surrounds,
        )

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

    #: ``(n, 1 + variations, channels, h, w)``.
    white: Array
    #: The same, before whitening.
    raw: Array
    #: ``(n, variations)``: the variance of each variation's coefficient, in an event of size 1.
    variances: Array
    #: The cross-correlations of ``white``: ``(n, 1 + variations, n, 1 + variations, lags, lags)``.
    gram: Array
    #: (n, n, lags, lags): what an event of size 1 adds to the squared threshold around it.
    spill: Array
    #: The size of an event with an amplitude of 1.
    gains: Array
    # The rest are as in ``EventStatistics``, but the floors are sizes and not amplitudes.
    floors: Array
    noises: Array
    surrounds: Array

    @classmethod
    def of(cls, filters: Array, statistics: EventStatistics, background: Background) -> "Atoms":
        """Whiten and orthonormalise one or more filters and their variations."""
        used = statistics.variations[:, statistics.variations.any(axis=(0, 2, 3, 4))]
        raw = np.concatenate([filters[:, None], used], axis=1).astype(np.float64)
        white = background.filter(raw)
        n, ways = raw.shape[:2]
        sizes = np.zeros((n, ways))
        for v in range(ways):
            for earlier in range(v):
                overlap = np.sum(white[:, v] * white[:, earlier], axis=(1, 2, 3), keepdims=True)
                for part in (white, raw):
                    part[:, v] -= overlap * part[:, earlier]
            size = norms(white[:, v])
            sizes[:, v] = size.ravel()
            white[:, v] = white[:, v] / size
            raw[:, v] = raw[:, v] / size
        gram = cross_correlations(white.reshape(-1, *white.shape[2:]))
        gram = gram.reshape(n, ways, n, ways, *gram.shape[2:])
        gains = sizes[:, 0]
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
        """Return the greatest correlation of each pair of filters, at any lag, whole or not."""
        mains = self.gram[:, 0, :, 0]
        for axis in (2, 3):
            lags = mains.shape[axis]
            if lags > 1:
                mains = fft.irfft(fft.rfft(mains, axis=axis), _FINER * lags, axis) * _FINER
        return np.asarray(np.abs(mains).max(axis=(2, 3)))


def _spill(atoms: Array, shapes: Array, residues: Array) -> Array:
    """Return ``Atoms.spill``, given whitened filters, their raw shapes and their residues.

    An event's residual is noise to its neighbours, and lies about where the event's own power does.
    Also, real shapes vary, and a pursuit would patch a wide or a late one with a second event. So
    no smaller event is allowed at any lag at which its shape is much like the first's.
    """
    envelopes = np.sqrt(np.abs(ndimage.uniform_filter(atoms**2, (1, 1, 3, 3))))
    spill = _ALIGNED * residues[:, None, None, None] * cross_correlations(envelopes) ** 2
    margins = [(0, 0), (0, 0), *((0, n) for n in np.subtract(atoms.shape[2:], shapes.shape[2:]))]
    overlaps = cross_correlations(np.pad(shapes / norms(shapes), margins))
    same = np.abs(overlaps) > _ALIKE
    centre = tuple(np.subtract(atoms.shape[2:], 1))
    for k in range(len(atoms)):
        lobes, _ = ndimage.label(overlaps[k, k] > _SAME)
        same[k, k] = lobes == lobes[centre]
    return np.asarray(np.maximum(spill, same), np.float32)
