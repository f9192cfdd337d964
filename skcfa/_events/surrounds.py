"""An event's surrounds: what goes with it outside its window, as a T wave follows a heartbeat.

A filter's surrounds are the mean of the whitened data around its events. Subtracting them keeps
them from getting a filter of their own, and from passing for the events of a fainter filter.
"""

import numpy as np
from scipy import ndimage

from skcfa._events.local import Whitened
from skcfa._events.search import FRAGMENT, Events, cut_out
from skcfa._events.shapes import Atoms, reach_of, synthesize
from skcfa._runtime.types import Array

_STEPS = 2  # Steps of steepest descent.
_CLEAR = 3.0  # Surrounds are kept only where they have this many times the power of chance.


def _margins(size: tuple[int, ...]) -> list[tuple[int, int]]:
    return [(0, 0), *((side, side) for side in reach_of(size))]


def draw_surrounds(surrounds: Array, places: Array, sizes: Array, white: Whitened) -> Array:
    """Return the sum of some events' surrounds, in the shape of ``white`` and zero in its gaps.

    ``surrounds`` has an entry for each filter. ``places`` and ``sizes`` are those of the events.
    """
    channels, h, w = white.values.shape
    size = surrounds.shape[2:]
    image = np.zeros(white.values.shape, np.float32)
    if surrounds.any():
        down, across = reach_of(size, wide=True)
        whole = synthesize(surrounds, places, sizes, (channels, h + 2 * down, w + 2 * across))
        image = whole[:, down : down + h, across : across + w] * (white.seen > 0)
    return np.asarray(image)


def _fit_one(left: Whitened, places: Array, sizes: Array, atoms: Atoms) -> Array:
    """Fit one filter's surrounds to a residual, by descent, since those of its events overlap."""
    size = atoms.raw.shape[3:]
    window = atoms.white.shape[3:]
    reach = reach_of(size)
    places = places * (0, 1, 1)
    found = np.zeros((1, len(left.values), *np.add(size, np.multiply(2, reach))), np.float32)
    residual = left.values
    for step in range(_STEPS):
        windows = cut_out(np.pad(residual, _margins(size)), places[:, 1:], found.shape[2:])
        if not step:
            noises = np.maximum(np.einsum("ncij,ncij->n", windows, windows) / found.size, 1e-12)
            weights = (sizes / noises / np.sum(sizes**2 / noises)).astype(np.float32)
        mean = np.einsum("n,ncij->cij", weights, windows)
        mean[(slice(None), *map(slice, reach, np.add(reach, window)))] = 0
        power = ndimage.uniform_filter(
            np.mean(mean**2, axis=0), [max(s // 4, min(s, 8)) for s in size]
        )
        mean *= power > _CLEAR * np.sum(weights**2 * noises)
        change = draw_surrounds(mean[None], places, sizes, left)
        length = np.clip(np.vdot(change, residual) / (np.vdot(change, change) + 1e-20), 0, 1)
        found = found + length * mean
        residual = residual - length * change
    largest = ndimage.uniform_filter(np.sum(found[0] ** 2, axis=0), size).max() * np.prod(size)
    return np.asarray(found[0] * (largest < FRAGMENT**2))


def fit_surrounds(white: Whitened, events: Events, atoms: Atoms, used: Array) -> dict[int, Array]:
    """Return the surrounds of each filter in ``used``, given the events found with ``atoms``."""
    owners = events.places[:, 0]
    sizes = events.sizes[:, 0]
    found = {}
    for k in sorted(used.tolist(), key=events.usual_sizes().__getitem__, reverse=True):
        peers = events.peers(k)
        own = owners == k
        taken = synthesize(
            atoms.white, events.places[peers], events.sizes[peers], white.values.shape
        )
        left = white.minus(taken)
        found[k] = _fit_one(left, events.places[own], sizes[own], atoms)
        around = draw_surrounds(found[k][None], events.places[own] * (0, 1, 1), sizes[own], white)
        white = white.minus(around)
    return found
