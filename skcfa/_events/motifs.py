"""Learning recurring shapes together with the background that they lie on. A round is:

1. Fit the background to what the events leave, and whiten the data and the filters by it.
2. Find the events, outside any bursts.
3. Fit each filter to its events, and slide its window to where it holds the most of its shape.
   Its variations are the principal components of what it leaves of them.

A cycle of rounds starts with spare filters, drawn from the data, and ends by dropping those that
the events can best do without. That gets it out of poor local optima.

The predictor is short until the filters have settled: a long one would learn a common shape that
has no filter yet, and hide it.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import RandomState
from scipy import ndimage
from scipy.spatial import KDTree

from skcfa._events.background import Background
from skcfa._events.detector import whiten_beside
from skcfa._events.local import FAINTEST, Whitened
from skcfa._events.motif_fit import Fit, draw, refit, variances
from skcfa._events.search import PART, Events, Search
from skcfa._events.shapes import Atoms, EventStatistics, norms, synthesize
from skcfa._events.surrounds import draw_surrounds, fit_surrounds
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint

_ORDERS = 2, 16  # Of the predictor, at first and at last.
_CYCLE, _PATIENCE = 3, 3  # Rounds in a cycle; cycles in a row that may gain nothing.
_SPARES = 4
_LENIENCE = 0.8  # On the threshold while filters are young: a noisy window matches its kind weakly.
_RELATIVE = 0.3  # Real events vary. What is smaller than this share of one may be only that.
_BURST, _ACTIVE = 6.0, 2.0  # A burst's local power over the usual events'; that of the weakest.
_UNUSUAL = 4.0  # A residual's local power, over its 90th percentile, that the background ignores.

_OVERLAP = 0.6  # Filters' lengths between two events that mark the same thing.
_VAGUE = 0.5  # How far a faint filter's events may stray from it, over their power.


def most_filters(count: int) -> int:
    """Return how many filters there can be at once while ``count`` are learned."""
    return count + _SPARES + count // 2


def _marks_again(events: Events, k: int, size: tuple[int, ...], rng: RandomState) -> bool:
    """Tell whether a filter's events lie on those of a stronger one, far more than by chance."""
    owners, usual = events.places[:, 0], events.usual_sizes()
    stronger = [one for one in usual if usual[one] > usual.get(k, np.inf)]
    if not stronger:
        return False
    tree, seen = KDTree(events.places[np.isin(owners, stronger), 1:] / size), events.residual.seen
    anywhere = np.column_stack([rng.randint(side, size=1000) for side in seen.shape])
    share, chance = (
        np.mean(tree.query(places / size, p=np.inf)[0] < _OVERLAP)
        for places in (events.places[owners == k, 1:], anywhere[seen[tuple(anywhere.T)] > 0])
    )
    return bool(share - chance > max((1 - chance) / 2, 0.2))


@dataclass
class MotifLearning:
    """Filters of norm 1, ``(n, channels, fh, fw)``, being learned from one image with gaps."""

    image: Array
    filters: Array  # Those that have events, by how much they explain. There may be none.
    statistics: EventStatistics
    spent: Array  # Some that were dropped, the latest first.
    background: Background
    threshold: float
    positive: bool
    positive_filters: bool
    rng: RandomState
    ceiling: float = math.inf  # The local power of a burst.
    history: list[float] = field(default_factory=list)  # The negative log-likelihood of a value.

    def __post_init__(self) -> None:
        self._size, self._found = self.filters.shape[2:], np.zeros_like(self.image)
        self._rounds = np.full(len(self.filters), _CYCLE)  # Those that each has been through.
        self._freedom, self._around = np.zeros(len(self.filters)), np.zeros(1)

    def _refit_background(self) -> None:
        """Fit it to what the events leave, with less weight where that is noisy."""
        size, background = self._size, self.background
        white = Whitened(*map(background.aligned, self._residual))
        noise, known = white.noise(size), white.seen > 0
        power, heard = white.power(size) / noise**2, known & (noise > 2 * FAINTEST)
        usual = np.median(noise[heard]) if heard.any() else 1
        weights = np.minimum(usual / noise, 1) * (
            power <= _UNUSUAL * np.quantile(power[known], 0.9)
        )
        explained = np.sum(self._found**2 * known, axis=(1, 2), dtype=float) / known.sum()
        self.background = background.refit(self.image - self._found, weights * known, explained)

    def _whiten(self) -> Whitened:
        """Fit the background, and return the whitened image with gaps in place of its bursts."""
        self._refit_background()
        white = whiten_beside(self.image, self._found, self.background, self._size)
        power = white.power(self._size) / np.maximum(white.noise(self._size), 1) ** 2
        known = np.append(power[white.seen > 0], 1)
        usual = np.median(known[known > _ACTIVE]) if known.max() > _ACTIVE else 1
        self.ceiling = _BURST * max(float(np.quantile(known, 0.9)), float(usual))
        return Whitened(*(part * (power <= self.ceiling) for part in white))

    def _gains(self, events: Events, atoms: Atoms, rivals: Array | float) -> Array:
        """Return the log-likelihood that each event adds, to a rival or to none."""
        count, window, sizes = atoms.white[0, 0].size, atoms.white.shape[3:], events.sizes[:, 0]
        least = self.threshold * events.noises(window) * events.colours
        more = np.maximum(sizes**2 - np.maximum(rivals**2 + (_RELATIVE * sizes) ** 2, least**2), 0)
        return np.asarray(
            count / 2 * np.log1p(more / (count * variances(events, window) * events.colours**2))
        )

    def _is_spurious(self, events: Events, atoms: Atoms, k: int, leader: int) -> bool:
        """Tell whether a filter marks what another has marked, or is of noise beside the leader.

        Noise that is not Gaussian has faint shapes too, but they differ each time. So do the
        events of a spare, which first gets a cycle to settle.
        """
        strays = self.statistics.residues[k] + atoms.variances[k].sum() > _VAGUE
        faint = atoms.floors[k] < PART * atoms.floors[leader] and self._rounds[k] >= _CYCLE
        return bool(strays and faint) or _marks_again(events, k, self._size, self.rng)

    def _without_weakest(self, search: Search, used: Array, worth: Array, most: int) -> Array:
        """Return the filters that are ``used``, less the one of least ``worth``.

        A filter of part of a shape is worth much beside the whole's, and little alone. So where one
        must go only for want of room, the next weakest goes if that leaves far more gain.
        """
        first, *others = (np.delete(used, weak) for weak in np.argsort(worth)[:2])
        if len(used) != most + 1 or (worth <= 0).any():
            return first
        found = (search(self.threshold, some) for some in (first, *others))
        gain, rival = (self._gains(events, search.atoms, 0.0).sum() for events in found)
        return others[0] if gain < PART * rival else first

    def _prune(self, search: Search, most: int) -> tuple[Events, Array]:
        """Drop the least worthy filter in turn, until at ``most`` are left and each pays its way.

        A filter costs its free values, and the naming of it at each event. Its best event does not
        count, as a shape must recur.
        """
        used = np.arange(count := len(self.filters))
        while len(used):
            events = search(self.threshold, used)
            gains, owners = self._gains(events, search.atoms, events.rivals), events.places[:, 0]
            np.maximum.at(best := np.zeros(count), owners, gains)
            worth = (np.bincount(owners, gains - 1, count) - best - self._freedom)[used]
            explained = np.bincount(owners, events.sizes[:, 0] ** 2, count)[used]
            alone = np.bincount(owners, self._gains(events, search.atoms, 0.0), count)
            leader = used[alone[used].argmax()]
            for place, k in enumerate(used.tolist()):
                if k != leader and self._is_spurious(events, search.atoms, k, leader):
                    worth[place] = -np.inf
            if len(used) <= most and (worth > 0).all():
                return events, used[np.argsort(-explained)]
            idle = ~np.isin(used, owners)
            used = used[~idle] if idle.any() else self._without_weakest(search, used, worth, most)
        none = {
            name: getattr(events, name)[:0] for name in ("places", "sizes", "rivals", "colours")
        }
        return events._replace(**none, residual=search.white), used

    def _unwhiten(self, targets: Array) -> tuple[Array, Array]:
        """Return filters of norm 1 and their variations, given ``(n, 1 + ways, ...)`` whitened."""
        shapes = self.background.unfilter(targets.reshape(-1, *targets.shape[2:]).astype(float))
        shapes = shapes.reshape(*targets.shape[:3], *self._size)
        filters = shapes[:, 0]
        if self.positive_filters:
            filters *= np.where(filters.sum(axis=(1, 2, 3), keepdims=True) < 0, -1, 1)
            filters = np.maximum(filters, 0)
        return filters / norms(filters), shapes[:, 1:] / norms(filters)[:, None]

    def _adopt(self, fits: list[Fit], surrounds: Array) -> None:
        self.filters, self.statistics, self._freedom = (
            self.filters[:0],
            self.statistics[:0],
            np.zeros(0),
        )
        if fits:
            parts = map(np.array, zip(*fits, strict=True))
            shapes, self._freedom, residues, sizes, noises, signs, slides = parts
            self.filters, variations = self._unwhiten(shapes)
            floors = _RELATIVE * sizes / norms(self.background.filter(self.filters)).ravel()
            moves = zip(surrounds, signs, slides, strict=True)
            moved = [sign * ndimage.shift(s, (0, *-slide), order=0) for s, sign, slide in moves]
            self.statistics = EventStatistics(
                variations, residues, floors, noises, np.array(moved, np.float32)
            )

    def _without_twins(self) -> Atoms:
        """Drop each filter that is an earlier one again, and return the atoms of the others.

        Two filters would otherwise split a shape by where its events fall between the samples.
        """
        atoms = Atoms.of(self.filters, self.statistics, self.background)
        kept = np.tril(atoms.likeness(), -1).max(axis=1) ** 2 < 1 - _RELATIVE**2
        if kept.all():
            return atoms
        self.filters, self.statistics = self.filters[kept], self.statistics[kept]
        self._freedom, self._rounds = self._freedom[kept], self._rounds[kept]
        return Atoms.of(self.filters, self.statistics, self.background)

    def _round(self, most: int | None) -> float:
        """Go through one round, which with ``most`` prunes. Return the events' log-likelihood."""
        checkpoint()
        whole = self._whiten()
        around = self._around * (whole.seen > 0) if len(self.filters) else 0
        self._white = self._residual = whole.less(around)
        gain, count = 0.0, 0
        if len(self.filters):
            atoms = self._without_twins()
            search = Search(self._white, atoms, self.positive)
            if most is None:
                events = search(_LENIENCE * self.threshold, used := np.arange(len(self.filters)))
            else:
                events, used = self._prune(search, most)
                self.spent = np.concatenate([np.delete(self.filters, used, 0), self.spent])[:most]
            self._found = synthesize(atoms.raw, events.places, events.sizes, self.image.shape)
            self._residual, gain = events.residual, float(self._gains(events, atoms, 0.0).sum())
            count = len(events.places)
            surrounds = self.statistics.surrounds.copy()
            for k, one in fit_surrounds(whole, events, atoms, used).items() if most else ():
                surrounds[k] = one
            self._around = draw_surrounds(surrounds, events.places, events.sizes[:, 0], whole)
            fits = refit(self._white, events, atoms, used, self.background, self.rng)
            self._rounds = self._rounds[used] + 1
            self._adopt(fits, surrounds[used])
        values, seen = self._residual
        total = np.sum(seen * self.background.log_likelihood(values), dtype=float)
        self.history = [*self.history, -float(total) / max(float(seen.sum()) * len(values), 1)]
        self._evidence = total - count * self.threshold**2 / 2
        return gain

    def _add_spares(self, count: int) -> None:
        """Half are of what the events leave. The others may part two shapes that share a filter."""
        sources = (self._residual, count // 2), (self._white, count - count // 2)
        drawn = [t for x, n in sources for t in draw(x, n, self._size, self.background, self.rng)]
        if drawn:
            spares, _ = self._unwhiten(np.array(drawn)[:, None])
            self.filters = np.concatenate([self.filters, spares])
            self.statistics += EventStatistics.unknown(spares)
            self._freedom = np.append(self._freedom, np.zeros(len(drawn)))
            self._rounds = np.append(self._rounds, np.zeros(len(drawn), int))

    def _settle(self, count: int) -> float:
        """Let the filters get used to a longer predictor, in two rounds, and return as one does.

        A rival's background sees the events too at first, so that it can take over any that are
        only hum. The likelier of the two goes on.
        """
        rival = copy.copy(self)
        rival._found = 0 * self._found
        rival._round(None)
        rival.filters, rival.statistics = self.filters, self.statistics
        rival._freedom, rival._rounds = self._freedom, self._rounds
        self._round(None)
        gains = [one._round(count) for one in (self, rival)]
        wins = bool(rival._evidence > self._evidence)
        vars(self).update(vars(rival) if wins else {})
        return gains[wins]

    def run(
        self,
        count: int,
        shape: tuple[int, ...],
        rounds: int,
        tol: float,
        advance: Callable[[int], object],
    ) -> None:
        """Learn at most ``count`` filters in so many ``rounds``, for images of about ``(h, w)``.

        It ends sooner once three cycles have each raised the events' log-likelihood by less than a
        share ``tol`` a round. ``advance`` is told of each round.
        """
        stages = [(_ORDERS[0], rounds // 3)] * (not len(self.filters)) + [(_ORDERS[1], rounds - 1)]
        done = 0
        for order, end in stages:
            self.background, best, idle = self.background.with_order(order, shape), 0.0, 0
            self._residual = self.background.whiten(self.image - self._found).levelled(self._size)
            self._white = self._whiten()
            self._around = np.zeros_like(self._white.values)
            self._residual = self._residual if len(self.filters) else self._white
            if len(self.filters) and done + 1 < end:
                best, done = self._settle(count), done + 2
                advance(2)
            while done < end and (idle < _PATIENCE or not tol):
                self._add_spares(_SPARES + (count - len(self.filters)) // 2)
                for step in reversed(range(min(_CYCLE, end - done))):
                    gain, done = self._round(None if step else count), done + 1
                    advance(1)
                best, idle = max(best, gain), (idle + 1) * (gain <= best * (1 + _CYCLE * tol))
        self._round(count)
        advance(1)
