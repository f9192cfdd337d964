"""Fitting each filter, and the ways in which it varies, to its events in whitened data."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import RandomState

from skcfa._events.background import Background
from skcfa._events.local import Whitened
from skcfa._events.search import Events, by_corner, cut_out
from skcfa._events.shapes import MOST_VARIATIONS, SIGNIFICANT, Atoms, norms, reach_of, synthesize
from skcfa._priors.statistics import principal_factors
from skcfa._runtime.types import Array

_CENTRING = 0.1  # The ends of a window count this much less than its middle, which centres a shape.
_EVENTS_PER_VARIATION = 10  # The number of events that each variation needs.
_MOST_EVENTS = 400  # The most events that variations are learned from.
_ROUGH = 1.15  # An allowance for the error in the estimate of a window's noise power.
_CLEAR = 2.0  # A variation needs this many times the most power that noise alone would give it.


class FilterFit(NamedTuple):
    """One filter, after it has been fitted to its events."""

    #: The filter and its variations, whitened: ``(1 + MOST_VARIATIONS, channels, h, w)``.
    shapes: Array
    #: The number of free values in the filter.
    n_parameters: int
    #: The share of an event's power that those shapes leave unexplained.
    residue: float
    #: The size of a typical event, and the local noise at that event.
    size: float
    noise: float
    #: -1 if the filter was negated, and otherwise 1.
    sign: int
    #: How far its window has moved, down and across.
    slide: tuple[int, ...]


def _low_rank(target: Array, noise: float) -> tuple[Array, int]:
    """Drop the singular values across channels that lie within the noise. Return the rank too."""
    left, values, right = np.linalg.svd(target.reshape(len(target), -1), full_matrices=False)
    rank = max(int(np.sum(values > noise * (len(target) ** 0.5 + right.shape[1] ** 0.5))), 1)
    return np.reshape(left[:, :rank] * values[:rank] @ right[:rank], target.shape), rank


def _best_window(target: Array, size: tuple[int, ...], background: Background) -> tuple[slice, ...]:
    """Return the window of a wider, whitened target that holds the most of its power."""
    power = np.sum(background.aligned(target) ** 2, axis=0)
    for axis, side in enumerate(size):
        taper = 1 - _CENTRING * np.linspace(-1, 1, side) ** 2
        power = sliding_window_view(power, side, axis) @ taper
    i, j = np.unravel_index(power.argmax(), power.shape)
    h, w = np.add(size, background.kernel.shape) - 1
    return np.s_[:, i : i + h, j : j + w]


def variances(events: Events, size: tuple[int, ...]) -> Array:
    """Return the residual's variance in each event's window, but at least the local noise's."""
    windows = cut_out(events.residual.values, events.places[:, 1:], size)
    return np.asarray(np.maximum(np.mean(windows**2, axis=(1, 2, 3)), events.noises(size) ** 2))


def _principal_variations(residues: Array, sizes: Array, rng: RandomState) -> tuple[Array, float]:
    """Return the main ways in which some events vary, and the share of power that these leave.

    ``residues`` is what the filter leaves of each event, and ``sizes`` holds the events' sizes.
    Both are in local standard deviations. A residue above the median is weighted down to the
    median.
    """
    rows = residues.reshape(len(residues), -1)
    count = residues[0].size
    powers = np.sum(rows**2, axis=1)
    found = np.zeros((MOST_VARIATIONS, count))
    weights = np.minimum(np.median(powers) / (powers + 1e-20), 1)
    if ways := min(len(rows) // _EVENTS_PER_VARIATION, MOST_VARIATIONS, count):
        factors = principal_factors(rows * np.sqrt(weights)[:, None], ways, rng)
        shown = np.sum(factors**2, axis=1)
        chance = (1 + (count / len(rows)) ** 0.5) ** 2
        axes = (shown > _CLEAR * chance)[:, None] * factors / np.sqrt(shown[:, None] + 1e-20)
        found[:ways] = axes * np.sqrt(shown[:, None] / np.mean(weights * sizes**2))
        powers = powers - np.sum((rows @ axes.T) ** 2, axis=1)
    residue = max(float(np.median((powers - _ROUGH * count) / sizes**2)), 0)
    return found.reshape(MOST_VARIATIONS, *residues.shape[1:]), residue


def refit(
    white: Whitened,
    events: Events,
    atoms: Atoms,
    used: Array,
    background: Background,
    rng: RandomState,
) -> list[FilterFit]:
    """Fit filters to their events, with the sign that makes most of those positive.

    Parameters
    ----------
    white : Whitened
        The data.
    events : Events
        What ``Search`` found in them.
    atoms : Atoms
        The filters that it searched with.
    used : ndarray of int
        The indices of the filters to fit.
    background : Background
        What whitened the data.
    rng : RandomState
    """
    size = atoms.raw.shape[3:]
    window = atoms.white.shape[3:]
    mains = atoms.white[:, 0]
    owners = events.places[:, 0]
    sizes = events.sizes[:, 0]
    noises = events.noises(window)
    margins = [(0, 0), *((side // 4, side // 4) for side in size)]
    targets = np.pad(mains, [(0, 0), *margins])
    # A window may slide onto what has so far counted as its surrounds, so those are included.
    first = np.subtract(reach_of(size), [margin for margin, _ in margins[1:]])
    wide = np.pad(atoms.surrounds, [(0, 0), (0, 0), *((0, side) for side in window)])
    targets += wide[:, :, first[0] :, first[1] :][:, :, : targets.shape[2], : targets.shape[3]]
    weights = sizes / variances(events, window)
    steps = np.zeros_like(targets)
    totals = np.bincount(owners, weights * sizes, len(mains)) + 1e-9
    residues = {}
    for k in used:
        peers = events.peers(k)
        left = white.values - synthesize(
            mains, events.places[peers], sizes[peers], white.values.shape
        )
        left = np.pad(left * (white.seen > 0), margins)
        residues[k] = cut_out(left, events.places[owners == k, 1:], targets.shape[2:])
        steps[k] = np.tensordot(weights[owners == k], residues[k], 1) / totals[k]
    # Events that always overlap would each make the whole correction, so it is scaled down.
    change = synthesize(steps, events.places, sizes, np.pad(white.values, margins).shape)
    apart = np.sum((sizes * norms(steps).ravel()[owners]) ** 2)
    targets += min(apart / (np.sum(change**2) + 1e-20), 1) * steps

    # A residue is a small excess over the noise, so the rough local noise level is refined first.
    powers = (events.residual.power(window) / events.noise**2)[white.seen > 0][::7]
    noises = noises * max(np.median(powers) ** 0.5, 1)

    def fit(k: int) -> FilterFit:
        own = sizes[owners == k]
        noise = noises[owners == k]
        sign = -1 if np.sign(own).sum() < 0 else 1
        target, rank = _low_rank(sign * targets[k], totals[k] ** -0.5)
        kept = _best_window(target, size, background)
        shapes = target[kept][None]
        n_parameters = rank * (math.prod(size) + len(target) - rank)
        slide = tuple(kept[i].start - margins[i][0] for i in (1, 2))
        if not len(own):
            shapes = np.pad(shapes, [(0, MOST_VARIATIONS), *[(0, 0)] * 3])
            return FilterFit(
                shapes, n_parameters, residue=0.0, size=0.0, noise=1.0, sign=sign, slide=slide
            )
        some = slice(None, None, len(own) // _MOST_EVENTS + 1)
        rest = residues[k][(some, *kept)] - own[some, None, None, None] * steps[k][kept]
        ways, residue = _principal_variations(
            rest / noise[some, None, None, None], (own / noise)[some], rng
        )
        # This weighted median is moved neither by a crowd of faint events nor by a few huge ones.
        order = np.argsort(np.abs(own))
        votes = np.cumsum(np.log(np.maximum(np.abs(own / noise)[order] / SIGNIFICANT, 1.01)) ** 2)
        usual = order[np.searchsorted(votes, votes[-1] / 2)]
        return FilterFit(
            np.vstack([shapes, ways]),
            n_parameters,
            residue,
            size=abs(own[usual]),
            noise=noise[usual],
            sign=sign,
            slide=slide,
        )

    return [fit(k) for k in used]


def draw_filters(
    white: Whitened, count: int, size: tuple[int, ...], background: Background, rng: RandomState
) -> list[Array]:
    """Draw ``count`` whitened filters of a size, from windows that stand out from the noise."""
    window = tuple(np.add(size, background.kernel.shape) - 1)
    noise = white.noise(size)
    power = by_corner(white.power(window) / noise**2 * (white.seen > 0), window).astype(np.float64)
    chances = np.log(np.maximum(power, 1)) ** 2 + 1e-9 * (power > 0)
    if not chances.any():
        return []
    places = rng.choice(power.size, count, p=(chances / chances.sum()).ravel())
    padded = np.pad(white.values / noise, [(0, 0), *((side // 2, side // 2) for side in size)])
    wide = tuple(np.add(window, padded.shape[1:]) - white.values.shape[1:])
    windows = cut_out(padded, np.column_stack(np.divmod(places, power.shape[1])), wide)
    return [_low_rank(one[_best_window(one, size, background)], 1.0)[0] for one in windows]
