"""Events: the places at which a filter stands out from the background, and its size at each.

All is measured after whitening, with atoms of norm 1, so a size is in deviations of the background.
An event must stand out from the local noise, from what larger events leave around them, and from
what it leaves itself. It must also be about as large as its filter's other events.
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

#: A part of an event is smaller than this share of it.
PART = 0.5
_DOMINANT = 0.8  # The share of a burst that one event must explain.
_NEARLY_WHOLE, _LEAST_SHARE = 0.85, 0.05  # Of an atom, that is seen.
_SURVEYED = 3000
_SHARE, _QUANTILE = 0.8, 1.28  # This share of a standard normal variable is smaller than that.
_MOST_OVERLAP = 16  # Events to a filter's area, on average.


class Events(NamedTuple):
    """What was found in one whitened image."""

    places: Array  # (n, 3): the filter, and the row and column of its corner.
    sizes: Array  # (n, 1 + ways): of the filter, and of its variations.
    rivals: Array  # The size that each would have with its next best filter, or 0.
    shifts: Array  # (n, 2): where each lies between the positions.
    residual: Whitened
    noise: Array  # (h, w): the local deviation of the residual.
    colours: Array  # The deviation of each event's filter's response to it, over that.

    def noises(self, size: tuple[int, ...]) -> Array:
        """Return the noise at the middle of each event, whose window has a size."""
        return np.asarray(self.noise[tuple((self.places[:, 1:] + np.floor_divide(size, 2)).T)])

    def usual_sizes(self) -> dict[int, float]:
        """Return the median size of the events of each filter that has any."""
        owners, sizes = self.places[:, 0], np.abs(self.sizes[:, 0])
        return {k: float(np.median(sizes[owners == k])) for k in np.unique(owners).tolist()}

    def peers(self, k: int) -> Array:
        """Tell which events are of filters that are not far fainter than filter ``k``.

        The others may only be parts of its events, so it is fitted as if they were noise.
        """
        usual = self.usual_sizes()
        kept = [one for one, size in usual.items() if size >= PART * usual.get(k, 0.0)]
        return np.isin(self.places[:, 0], kept)


def cut_out(image: Array, corners: Array, size: tuple[int, ...]) -> Array:
    """Return ``(n, channels, *size)`` windows of an image, given ``(n, 2)`` corners."""
    return sliding_window_view(image, size, (1, 2))[:, corners[:, 0], corners[:, 1]].swapaxes(0, 1)


def by_corner(values: Array, size: tuple[int, ...]) -> Array:
    """Turn a map over the middles of windows of a size into one over their corners."""
    pairs = zip(size, values.shape, strict=True)
    return values[tuple(slice(f // 2, n - (f - 1) // 2) for f, n in pairs)]


class Search:
    """The responses of some atoms, of filters of a ``size``, to a whitened image.

    With ``positive`` no event is negative. A local power above ``ceiling`` is a burst.
    """

    def __init__(
        self, white: Whitened, atoms: Atoms, positive: bool, ceiling: float = np.inf
    ) -> None:
        self.white, self.atoms, self._positive = white, atoms, positive
        self._size, self._window = atoms.raw.shape[3:], atoms.white.shape[3:]
        (_, h, w), (fh, fw) = white.values.shape, self._window
        flat = atoms.white.reshape(1, -1, *atoms.white.shape[2:]).astype(np.float32)
        convolution = Convolution(flat, white.values.shape)
        responses = convolution.unpack(convolution.analyze(white.values[None]))[0, 0]
        # At each corner that keeps an atom inside the image.
        self._responses = responses[:, fh - 1 : h, fw - 1 : w]
        self._counts = local_sum(white.seen, self._window)
        self._seen = by_corner(self._counts, self._window) / (fh * fw)
        self._power, self._noise = white.power(self._window, self._counts), white.noise(self._size)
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
        self, power: Array, noise: Array, threshold: float, used: Array, colours: Array
    ) -> Array:
        """Return what the squared size of each filter's event must exceed, at each corner."""
        atoms, seen = self.atoms, self._seen
        power, noise = by_corner(power, self._window), by_corner(noise, self._window)
        # An event's own power is a part of its window's.
        count, least = seen * atoms.white[0, 0].size, min(SIGNIFICANT, threshold) ** 2
        bare = np.maximum(least * count / (count + least) * seen * power, (threshold * noise) ** 2)
        costs = np.empty((len(used), *seen.shape), np.float32)
        for cost, k, colour in zip(costs, used, colours.tolist(), strict=True):
            floor = float(atoms.floors[k]) * min(threshold / SIGNIFICANT, 1)
            lowest = floor * seen * np.minimum(noise / float(atoms.noises[k]), 1)
            np.maximum(np.maximum(colour**2 * bare, self._least), lowest**2, out=cost)
        return costs

    def _colours(self, pursuit: Pursuit, noise: Array) -> Array:
        """Return the deviation of each filter's responses between the events, over the noise.

        Whitening is never perfect, and what it leaves suits some filters more than others.
        """
        step, colours = self._seen.size // _SURVEYED | 1, np.ones(len(pursuit.costs))
        seen, noise = (
            part.ravel()[::step] for part in (self._seen, by_corner(noise, self._window))
        )
        for k, spilled in enumerate(pursuit.spilled):
            clear = (seen > 0.5) & (spilled.ravel()[::step] < (SIGNIFICANT * noise) ** 2)
            if (count := step * clear.sum() / math.prod(self._size)) > 1:  # Independent ones.
                found = np.quantile(
                    np.abs(pursuit.responses[k].ravel()[::step] / noise)[clear], _SHARE
                )
                colours[k] = max(found / _QUANTILE / (1 + count**-0.5), 1)
        return colours

    def _start(self, costs: Array, used: Array) -> Pursuit:
        atoms, ways = self.atoms, self.atoms.white.shape[1]
        rows = np.append(ways * used, ways * used[:, None] + np.arange(1, ways))
        gram = atoms.gram.reshape(len(self._responses), -1, *atoms.gram.shape[4:])
        grid = [-(-a // b) for a, b in zip(self._seen.shape, self._window, strict=True)]
        room, around = _MOST_OVERLAP * math.prod(grid), [(side - 1) | 1 for side in self._window]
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
        events, values = (pursuit.places[:n], pursuit.sizes[:n]), self.white.values
        found = synthesize(self.atoms.white[used], *events, values.shape)
        return self.white._replace(values=values - found)

    def __call__(self, threshold: float, used: Array) -> Events:
        """Find the events, past a ``threshold`` in local deviations, of the filters ``used``.

        At first, the events that overlap one pass for noise. What is left then tells the noise.
        """
        costs = self._costs(self._power, self._noise, threshold, used, np.ones(len(used)))
        notes = np.zeros((len((pursuit := self._start(costs, used)).places), 3), np.float32)
        left = self._residual(pursuit, n := pursue(pursuit, 0, notes[:0]), used)
        colours = self._colours(pursuit, noise := left.noise(self._size))
        power = left.power(self._window, self._counts)
        costs[:] = self._costs(power, noise, threshold, used, colours)
        pursuit.cells[..., 4] = 1
        left = self._residual(pursuit, n := pursue(pursuit, n, notes), used)
        places, sizes, notes = pursuit.places[:n], pursuit.sizes[:n], notes[:n]
        colours, places[:, 0] = colours[places[:, 0]], used[places[:, 0]]
        return Events(places, sizes, notes[:, 0], notes[:, 1:], left, noise, colours)
