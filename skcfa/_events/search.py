"""Events: the places at which a filter stands out from the background, and its size at each.

Everything is measured after whitening, with atoms of norm 1, so an event's size is in standard
deviations of the background. An event must stand out from the local noise, from the residuals of
larger events nearby, and from its own residual. It must also be about as large as its filter's
other events.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skcfa._events.local import Whitened, local_sum
from skcfa._events.shapes import SIGNIFICANT, Atoms, synthesize
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.matching import Pursuit, pursue
from skcfa._kernels.simd import plain
from skcfa._runtime.types import Array

#: Anything smaller than this share of an event may be only a fragment of it.
FRAGMENT = 0.5
_DOMINANT = 0.8  # The share of a burst that one event must explain.
_NEARLY_WHOLE = 0.85  # A response is corrected for gaps if less than this share of it is seen.
_LEAST_SHARE = 0.05  # That correction assumes that at least this share is seen.
_SURVEYED = 3000  # The positions from which the noise in a filter's responses is estimated.
_SHARE = 0.8
_QUANTILE = 1.28  # A standard normal value has a smaller magnitude with probability ``_SHARE``.
_MOST_OVERLAP = 16  # There is room for this many events in each filter-sized area, on average.


class Events(NamedTuple):
    """What was found in one whitened image."""

    #: ``(n, 3)``: each event's filter, and the row and the column of its corner.
    places: Array
    #: ``(n, 1 + variations)``: the coefficients of the filter and of its variations.
    sizes: Array
    #: The size that each event would have with its next best filter, or 0.
    rivals: Array
    #: ``(n, 2)``: the fraction of a position by which each event lies down and across.
    shifts: Array
    residual: Whitened
    #: ``(h, w)``: the residual's local standard deviation.
    noise: Array
    #: For each event, the standard deviation of its filter's response to the residual, over that.
    response_noise: Array

    def noises(self, size: tuple[int, ...]) -> Array:
        """Return the local noise at the middle of each event, given its window's ``size``."""
        return np.asarray(self.noise[tuple((self.places[:, 1:] + np.floor_divide(size, 2)).T)])

    def usual_sizes(self) -> dict[int, float]:
        """Return the median size of the events of each filter that has any."""
        owners = self.places[:, 0]
        sizes = np.abs(self.sizes[:, 0])
        return {k: float(np.median(sizes[owners == k])) for k in np.unique(owners).tolist()}

    def peers(self, k: int) -> Array:
        """Mark the events of the filters that are not far fainter than filter ``k``.

        The other events may only be fragments of its own, so it is fitted as if they were noise.
        """
        usual = self.usual_sizes()
        kept = [one for one, size in usual.items() if size >= FRAGMENT * usual.get(k, 0.0)]
        return np.isin(self.places[:, 0], kept)


def cut_out(image: Array, corners: Array, size: tuple[int, ...]) -> Array:
    """Return ``(n, channels, *size)`` windows of an image, given ``(n, 2)`` corners."""
    return sliding_window_view(image, size, (1, 2))[:, corners[:, 0], corners[:, 1]].swapaxes(0, 1)


def by_corner(values: Array, size: tuple[int, ...]) -> Array:
    """Index a map by the corners of windows of a size, in place of their middles."""
    pairs = zip(size, values.shape, strict=True)
    return values[tuple(slice(f // 2, n - (f - 1) // 2) for f, n in pairs)]


class Search:
    """Finds the events of some atoms in a whitened image, by matching pursuit.

    With ``positive``, no event is negative. Where the local power exceeds ``ceiling`` there is a
    burst of noise, and an event is accepted there only if it explains most of it.
    ``noise_limit`` is as in ``EventModel``.
    """

    def __init__(
        self,
        white: Whitened,
        atoms: Atoms,
        *,
        positive: bool,
        ceiling: float = np.inf,
        noise_limit: float = np.inf,
    ) -> None:
        self.white = white
        self.atoms = atoms
        self._positive = positive
        self._noise_limit = noise_limit
        self._size = atoms.raw.shape[3:]
        self._window = atoms.white.shape[3:]
        _, h, w = white.values.shape
        fh, fw = self._window
        flat = atoms.white.reshape(1, -1, *atoms.white.shape[2:]).astype(np.float32)
        convolution = Convolution(flat, white.values.shape)
        responses = convolution.unpack(convolution.analyze(white.values[None]))[0, 0]
        # At each corner that keeps an atom inside the image.
        self._responses = responses[:, fh - 1 : h, fw - 1 : w]
        self._counts = local_sum(white.seen, self._window)
        self._seen = by_corner(self._counts, self._window) / (fh * fw)
        self._power = white.power(self._window, self._counts)
        self._noise = white.noise(self._size)
        burst = self._power > ceiling * np.maximum(self._noise, 1) ** 2
        least = burst * self._power * np.float32(_DOMINANT * flat[0, 0].size)
        self._least = by_corner(least, self._window) * self._seen**2

    def allow_for_gaps(self) -> None:
        """Divide each response by the norm of what is seen of its atom, if much is missing.

        An event would otherwise go where it overlaps the data most, and not where it fits best.
        """
        corners = np.argwhere((self._seen > 0) & (self._seen < _NEARLY_WHOLE))
        powers = np.sum(self.atoms.white**2, axis=2, dtype=np.float32).reshape(-1, *self._window)
        for some in np.array_split(corners, corners.size * powers[0].size // 2**22 + 1):
            seen = cut_out(self.white.seen[None], some, self._window)[:, 0]
            shares = np.tensordot(powers, seen, ((1, 2), (1, 2)))
            self._responses[:, some[:, 0], some[:, 1]] /= np.sqrt(np.maximum(shares, _LEAST_SHARE))

    def _costs(
        self, power: Array, noise: Array, threshold: float, used: Array, response_noise: Array
    ) -> Array:
        """Return the value that an event's squared size must exceed, for each filter and corner.

        ``power`` and ``noise`` are maps of the local power and noise level. ``threshold`` and
        ``used`` are as in ``__call__``, and ``response_noise`` has a factor for each used filter.
        """
        atoms = self.atoms
        seen = self._seen
        power = by_corner(power, self._window)
        noise = by_corner(noise, self._window)
        # An event's own power is a part of its window's.
        count = seen * atoms.white[0, 0].size
        least = min(SIGNIFICANT, threshold) ** 2
        bare = np.maximum(least * count / (count + least) * seen * power, (threshold * noise) ** 2)
        costs = np.empty((len(used), *seen.shape), np.float32)
        for cost, k, response_std in zip(costs, used, response_noise.tolist(), strict=True):
            floor = float(atoms.floors[k]) * min(threshold / SIGNIFICANT, 1)
            lowest = floor * seen * np.minimum(noise / float(atoms.noises[k]), 1)
            np.maximum(np.maximum(response_std**2 * bare, self._least), lowest**2, out=cost)
        return costs

    def _response_noise(self, pursuit: Pursuit, noise: Array) -> Array:
        """Return the standard deviation of each filter's responses between events, over the noise.

        Whitening is never perfect, and the colour that it leaves excites some filters more than
        others.
        """
        step = self._seen.size // _SURVEYED | 1
        response_noise = np.ones(len(pursuit.costs))
        seen, noise = (
            part.ravel()[::step] for part in (self._seen, by_corner(noise, self._window))
        )
        for k, spilled in enumerate(pursuit.spilled):
            clear = (seen > 0.5) & (spilled.ravel()[::step] < (SIGNIFICANT * noise) ** 2)
            count = step * clear.sum() / math.prod(self._size)  # Of independent responses.
            if count > 1:
                found = np.quantile(
                    np.abs(pursuit.responses[k].ravel()[::step] / noise)[clear], _SHARE
                )
                response_noise[k] = max(found / _QUANTILE / (1 + count**-0.5), 1)
        return np.minimum(response_noise, self._noise_limit)

    def _start(self, costs: Array, used: Array) -> Pursuit:
        atoms = self.atoms
        ways = self.atoms.white.shape[1]
        rows = np.append(ways * used, ways * used[:, None] + np.arange(1, ways))
        gram = atoms.gram.reshape(len(self._responses), -1, *atoms.gram.shape[4:])
        grid = [-(-a // b) for a, b in zip(self._seen.shape, self._window, strict=True)]
        room = _MOST_OVERLAP * math.prod(grid)
        around = [(side - 1) | 1 for side in self._window]
        return Pursuit(
            responses=plain(self._responses[rows], np.float32),
            gram=plain(gram[np.ix_(rows, rows)], np.float32),
            costs=costs,
            spilled=np.zeros_like(costs),
            spill=plain(atoms.spill[np.ix_(used, used)], np.float32),
            variances=plain(atoms.variances[used], np.float64),
            signed=not self._positive,
            places=np.zeros((room, 3), np.intp),
            sizes=np.zeros((room, ways), np.float32),
            cells=np.ones((*grid, 5)),
            nearby=np.zeros((2, len(used), *around), np.float32),
        )

    def _residual(self, pursuit: Pursuit, n: int, used: Array) -> Whitened:
        values = self.white.values
        found = synthesize(
            self.atoms.white[used], pursuit.places[:n], pursuit.sizes[:n], values.shape
        )
        return self.white._replace(values=values - found)

    def __call__(self, threshold: float, used: Array) -> Events:
        """Find the events of the filters in ``used`` that exceed ``threshold`` standard deviations.

        There are two passes. In the first, overlapping events count as noise to each other. Its
        residual gives the true noise level for the second.
        """
        costs = self._costs(self._power, self._noise, threshold, used, np.ones(len(used)))
        pursuit = self._start(costs, used)
        notes = np.zeros((len(pursuit.places), 3), np.float32)
        n = pursue(pursuit, 0, notes[:0])
        left = self._residual(pursuit, n, used)
        noise = left.noise(self._size)
        response_noise = self._response_noise(pursuit, noise)
        power = left.power(self._window, self._counts)
        costs[:] = self._costs(power, noise, threshold, used, response_noise)
        pursuit.cells[..., 4] = 1  # The costs have changed, so every cell is stale.
        n = pursue(pursuit, n, notes)
        left = self._residual(pursuit, n, used)
        places = pursuit.places[:n]
        sizes = pursuit.sizes[:n]
        notes = notes[:n]
        response_noise = response_noise[places[:, 0]]
        places[:, 0] = used[places[:, 0]]
        return Events(
            places,
            sizes,
            rivals=notes[:, 0],
            shifts=notes[:, 1:],
            residual=left,
            noise=noise,
            response_noise=response_noise,
        )
