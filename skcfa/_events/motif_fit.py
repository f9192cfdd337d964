"""The shape that some events have in common, and how they vary: among whitened images."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import RandomState

from skcfa._events.background import Background
from skcfa._events.local import Whitened
from skcfa._events.search import Events, by_corner, cut_out
from skcfa._events.shapes import SIGNIFICANT, WAYS, Atoms, norms, reach_of, synthesize
from skcfa._priors.statistics import principal_factors
from skcfa._runtime.types import Array

_CENTRING = 0.1  # How much less the ends of a window count than its middle.
_PER_WAY, _MOST_EVENTS = 10, 400  # That a variation is learned from.
_ROUGH = 1.15  # The power of the noise in a window, over what it is taken to be.
_CLEAR = 2.0  # A variation's power, over the most that noise would give.


class Fit(NamedTuple):
    """One filter, as its events show it."""

    shapes: Array  # (1 + WAYS, channels, h, w): it and its variations, whitened.
    freedom: int  # Its free values.
    residue: float
    size: float  # That of its usual event, as ``noise`` is.
    noise: float
    sign: int  # Against the filter that it was.
    slide: tuple[int, ...]  # Of its window.


def _low_rank(target: Array, noise: float) -> tuple[Array, int]:
    """Drop the singular values across channels that lie within the noise. Return the rank too."""
    left, values, right = np.linalg.svd(target.reshape(len(target), -1), full_matrices=False)
    rank = max(int(np.sum(values > noise * (len(target) ** 0.5 + right.shape[1] ** 0.5))), 1)
    return np.reshape(left[:, :rank] * values[:rank] @ right[:rank], target.shape), rank


def _best_window(target: Array, size: tuple[int, ...], background: Background) -> tuple[slice, ...]:
    """Return the whitened window, for filters of a size, that holds the most of a wider target."""
    power = np.sum(background.aligned(target) ** 2, axis=0)
    for axis, side in enumerate(size):
        taper = 1 - _CENTRING * np.linspace(-1, 1, side) ** 2
        power = sliding_window_view(power, side, axis) @ taper
    i, j = np.unravel_index(power.argmax(), power.shape)
    h, w = np.add(size, background.kernel.shape) - 1
    return np.s_[:, i : i + h, j : j + w]


def variances(events: Events, size: tuple[int, ...]) -> Array:
    """Return the residual's in each event's window, and at least the local noise's."""
    windows = cut_out(events.residual.values, events.places[:, 1:], size)
    return np.asarray(np.maximum(np.mean(windows**2, axis=(1, 2, 3)), events.noises(size) ** 2))


def _vary(residues: Array, sizes: Array, rng: RandomState) -> tuple[Array, float]:
    """Return the variations in some events' residues, and the share of power that those leave.

    Both are in local deviations. A residue that is larger than most counts for no more.
    """
    rows, count = residues.reshape(len(residues), -1), residues[0].size
    powers, found = np.sum(rows**2, axis=1), np.zeros((WAYS, count))
    weights = np.minimum(np.median(powers) / (powers + 1e-20), 1)
    if ways := min(len(rows) // _PER_WAY, WAYS, count):
        factors = principal_factors(rows * np.sqrt(weights)[:, None], ways, rng)
        shown, chance = np.sum(factors**2, axis=1), (1 + (count / len(rows)) ** 0.5) ** 2
        axes = (shown > _CLEAR * chance)[:, None] * factors / np.sqrt(shown[:, None] + 1e-20)
        found[:ways] = axes * np.sqrt(shown[:, None] / np.mean(weights * sizes**2))
        powers = powers - np.sum((rows @ axes.T) ** 2, axis=1)
    residue = max(float(np.median((powers - _ROUGH * count) / sizes**2)), 0)
    return found.reshape(WAYS, *residues.shape[1:]), residue


def refit(
    white: Whitened,
    events: Events,
    atoms: Atoms,
    used: Array,
    background: Background,
    rng: RandomState,
) -> list[Fit]:
    """Fit each filter that is ``used`` to its events, and sign it so that most are positive."""
    size, window, mains = atoms.raw.shape[3:], atoms.white.shape[3:], atoms.white[:, 0]
    (owners, *_), sizes, noises = events.places.T, events.sizes[:, 0], events.noises(window)
    margins = [(0, 0), *((side // 4, side // 4) for side in size)]
    targets = np.pad(mains, [(0, 0), *margins])
    # A window may slide onto what has so far been taken for its surrounds.
    first = np.subtract(reach_of(size), [margin for margin, _ in margins[1:]])
    wide = np.pad(atoms.surrounds, [(0, 0), (0, 0), *((0, side) for side in window)])
    targets += wide[:, :, first[0] :, first[1] :][:, :, : targets.shape[2], : targets.shape[3]]
    weights, steps = sizes / variances(events, window), np.zeros_like(targets)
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
    # Events that overlap in step would each make the whole correction.
    change = synthesize(steps, events.places, sizes, np.pad(white.values, margins).shape)
    apart = np.sum((sizes * norms(steps).ravel()[owners]) ** 2)
    targets += min(apart / (np.sum(change**2) + 1e-20), 1) * steps

    # The local noise is rough, and a residue is a small difference from it.
    powers = (events.residual.power(window) / events.noise**2)[white.seen > 0][::7]
    noises = noises * max(np.median(powers) ** 0.5, 1)

    def fit(k: int) -> Fit:
        own, noise = sizes[owners == k], noises[owners == k]
        sign = -1 if np.sign(own).sum() < 0 else 1
        target, rank = _low_rank(sign * targets[k], totals[k] ** -0.5)
        kept = _best_window(target, size, background)
        shapes, freedom = target[kept][None], rank * (math.prod(size) + len(target) - rank)
        moves = sign, tuple(kept[i].start - margins[i][0] for i in (1, 2))
        if not len(own):
            return Fit(np.pad(shapes, [(0, WAYS), *[(0, 0)] * 3]), freedom, 0.0, 0.0, 1.0, *moves)
        some = slice(None, None, len(own) // _MOST_EVENTS + 1)
        rest = residues[k][(some, *kept)] - own[some, None, None, None] * steps[k][kept]
        ways, residue = _vary(rest / noise[some, None, None, None], (own / noise)[some], rng)
        # A median that neither a crowd of faint events nor a few huge ones can move.
        order = np.argsort(np.abs(own))
        votes = np.cumsum(np.log(np.maximum(np.abs(own / noise)[order] / SIGNIFICANT, 1.01)) ** 2)
        usual = order[np.searchsorted(votes, votes[-1] / 2)]
        return Fit(
            np.vstack([shapes, ways]), freedom, residue, abs(own[usual]), noise[usual], *moves
        )

    return [fit(k) for k in used]


def draw(
    white: Whitened, count: int, size: tuple[int, ...], background: Background, rng: RandomState
) -> list[Array]:
    """Return whitened filters: windows from where there is more power than the local noise has."""
    window, noise = tuple(np.add(size, background.kernel.shape) - 1), white.noise(size)
    power = by_corner(white.power(window) / noise**2 * (white.seen > 0), window).astype(np.float64)
    chances = np.log(np.maximum(power, 1)) ** 2 + 1e-9 * (power > 0)
    if not chances.any():
        return []
    places = rng.choice(power.size, count, p=(chances / chances.sum()).ravel())
    padded = np.pad(white.values / noise, [(0, 0), *((side // 2, side // 2) for side in size)])
    wide = tuple(np.add(window, padded.shape[1:]) - white.values.shape[1:])
    windows = cut_out(padded, np.column_stack(np.divmod(places, power.shape[1])), wide)
    return [_low_rank(one[_best_window(one, size, background)], 1.0)[0] for one in windows]
