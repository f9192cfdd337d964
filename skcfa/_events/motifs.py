"""Learning recurring shapes together with the background that they lie on.

A round has three steps:

1. Fit the background to the events' residual, and whiten the data and the filters by it.
2. Find the events, outside any bursts of noise.
3. Fit each filter to its events, and slide its window to where it holds the most of its shape.
   Its variations are the principal components of its events' residuals.

A cycle of rounds starts by adding spare filters, drawn from the data, and ends by dropping the
filters that are needed least. That gets it out of poor local optima.

The background's predictor is kept short until the filters have settled. A long one would learn to
predict a common shape that has no filter yet, and so hide it.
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
from skcfa._events.motif_fit import FilterFit, draw_filters, refit, variances
from skcfa._events.search import FRAGMENT, Events, Search
from skcfa._events.shapes import Atoms, EventStatistics, norms, synthesize
from skcfa._events.surrounds import draw_surrounds, fit_surrounds
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint

_ORDERS = 2, 16  # The order of the background's predictor, at first and at last.
_CYCLE = 3  # The rounds in a cycle.
_PATIENCE = 3  # Learning stops after this many cycles in a row that gain nothing.
_SPARES = 4  # The fewest filters that are added at the start of a cycle.
# A factor on the threshold within a cycle. A new filter is noisy, so it matches its events weakly.
_LENIENCE = 0.8
# Real events vary, so a difference below this share of an event's size may be only variation.
_RELATIVE = 0.3
_BURST = 6.0  # A burst of noise has this many times the local power of a typical event.
_ACTIVE = 2.0  # The local power of the weakest events, over that of the noise.
# The background ignores places where the residual has this many times its 90th percentile of power.
_UNUSUAL = 4.0
_OVERLAP = 0.6  # Two events that are fewer filter lengths apart mark the same thing.
_VAGUE = 0.5  # The most that a faint filter's events may differ from it, as a share of their power.


def most_filters(count: int) -> int:
    """Return how many filters there can be at once while ``count`` are learned."""
    return count + _SPARES + count // 2


def _duplicates_another(events: Events, k: int, size: tuple[int, ...], rng: RandomState) -> bool:
    """Tell whether filter k's events coincide with a stronger filter's far more than by chance."""
    owners = events.places[:, 0]
    usual = events.usual_sizes()
    stronger = [one for one in usual if usual[one] > usual.get(k, np.inf)]
    if not stronger:
        return False
    tree = KDTree(events.places[np.isin(owners, stronger), 1:] / size)
    seen = events.residual.seen
    anywhere = np.column_stack([rng.randint(side, size=1000) for side in seen.shape])
    share, chance = (
        np.mean(tree.query(places / size, p=np.inf)[0] < _OVERLAP)
        for places in (events.places[owners == k, 1:], anywhere[seen[tuple(anywhere.T)] > 0])
    )
    return bool(share - chance > max((1 - chance) / 2, 0.2))


@dataclass
class MotifLearning:
    """The state of learning filters, of norm 1, from one image with gaps."""

    image: Array
    #: ``(n, channels, fh, fw)``: those that have events, the most useful first. There may be none.
    filters: Array
    statistics: EventStatistics
    #: Some filters that were dropped, the latest first.
    dropped: Array
    background: Background
    threshold: float
    positive: bool
    positive_filters: bool
    rng: RandomState
    #: The local power above which a stretch is a burst of noise.
    ceiling: float = math.inf
    #: The mean negative log-likelihood of a value, after each round.
    history: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._size = self.filters.shape[2:]
        self._found = np.zeros_like(self.image)  # The sum of the events.
        self._around = np.zeros(1)  # The sum of their surrounds, whitened.
        self._rounds = np.full(len(self.filters), _CYCLE)  # Each filter's age.
        self._n_parameters = np.zeros(len(self.filters))

    def _refit_background(self) -> None:
        """Fit the background to the events' residual, with less weight where that is noisy."""
        size = self._size
        background = self.background
        white = Whitened(*map(background.aligned, self._residual))
        noise = white.noise(size)
        known = white.seen > 0
        power = white.power(size) / noise**2
        heard = known & (noise > 2 * FAINTEST)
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
        """Return how much log-likelihood each event adds, over a rival event of a given size."""
        count = atoms.white[0, 0].size
        window = atoms.white.shape[3:]
        sizes = events.sizes[:, 0]
        least = self.threshold * events.noises(window) * events.response_noise
        more = np.maximum(sizes**2 - np.maximum(rivals**2 + (_RELATIVE * sizes) ** 2, least**2), 0)
        return np.asarray(
            count
            / 2
            * np.log1p(more / (count * variances(events, window) * events.response_noise**2))
        )

    def _is_spurious(self, events: Events, atoms: Atoms, k: int, leader: int) -> bool:
        """Tell whether filter k duplicates another, or models only noise.

        Noise that is not Gaussian has shapes too, but they are faint beside those of the
        ``leader``, the best filter, and they differ each time. A spare's events also differ at
        first, so it gets a cycle to settle.
        """
        strays = self.statistics.residues[k] + atoms.variances[k].sum() > _VAGUE
        faint = atoms.floors[k] < FRAGMENT * atoms.floors[leader] and self._rounds[k] >= _CYCLE
        return bool(strays and faint) or _duplicates_another(events, k, self._size, self.rng)

    def _without_weakest(self, search: Search, used: Array, worth: Array, most: int) -> Array:
        """Return the indices in ``used``, without that of the filter of least ``worth``.

        A filter for part of a shape seems worth much beside the filter for the whole, and little
        without it. So if one must go only because no more than ``most`` may stay, the second
        weakest goes instead where that leaves a far better fit.
        """
        first, *others = (np.delete(used, weak) for weak in np.argsort(worth)[:2])
        if len(used) != most + 1 or (worth <= 0).any():
            return first
        found = (search(self.threshold, some) for some in (first, *others))
        gain, rival = (self._gains(events, search.atoms, 0.0).sum() for events in found)
        return others[0] if gain < FRAGMENT * rival else first

    def _prune(self, search: Search, most: int) -> tuple[Events, Array]:
        """Drop weak filters, until at most ``most`` are left and each gains more than it costs.

        A filter costs one unit of log-likelihood for each free value, and one for each event. Its
        best event is not counted as a gain, because a shape must recur. Return the events, and the
        indices of the filters that are kept.
        """
        count = len(self.filters)
        used = np.arange(count)
        while len(used):
            events = search(self.threshold, used)
            gains = self._gains(events, search.atoms, events.rivals)
            owners = events.places[:, 0]
            best = np.zeros(count)
            np.maximum.at(best, owners, gains)
            worth = (np.bincount(owners, gains - 1, count) - best - self._n_parameters)[used]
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
            name: getattr(events, name)[:0]
            for name in ("places", "sizes", "rivals", "response_noise")
        }
        return events._replace(**none, residual=search.white), used

    def _unwhiten(self, targets: Array) -> tuple[Array, Array]:
        """Turn whitened filters, each stacked with its variations, into raw ones of norm 1."""
        shapes = self.background.unfilter(targets.reshape(-1, *targets.shape[2:]).astype(float))
        shapes = shapes.reshape(*targets.shape[:3], *self._size)
        filters = shapes[:, 0]
        if self.positive_filters:
            filters *= np.where(filters.sum(axis=(1, 2, 3), keepdims=True) < 0, -1, 1)
            filters = np.maximum(filters, 0)
        return filters / norms(filters), shapes[:, 1:] / norms(filters)[:, None]

    def _adopt(self, fits: list[FilterFit], surrounds: Array) -> None:
        """Replace the filters and their statistics by some that were just fitted."""
        self.filters = self.filters[:0]
        self.statistics = self.statistics[:0]
        self._n_parameters = np.zeros(0)
        if fits:
            parts = map(np.array, zip(*fits, strict=True))
            shapes, self._n_parameters, residues, sizes, noises, signs, slides = parts
            self.filters, variations = self._unwhiten(shapes)
            floors = _RELATIVE * sizes / norms(self.background.filter(self.filters)).ravel()
            moves = zip(surrounds, signs, slides, strict=True)
            moved = [sign * ndimage.shift(s, (0, *-slide), order=0) for s, sign, slide in moves]
            self.statistics = EventStatistics(
                variations, residues, floors, noises, np.array(moved, np.float32)
            )

    def _without_twins(self) -> Atoms:
        """Drop each filter that is a shifted copy of an earlier one, and return the others' atoms.

        Two filters would otherwise share one shape, by where its events fall between the samples.
        """
        atoms = Atoms.of(self.filters, self.statistics, self.background)
        kept = np.tril(atoms.likeness(), -1).max(axis=1) ** 2 < 1 - _RELATIVE**2
        if kept.all():
            return atoms
        self.filters = self.filters[kept]
        self.statistics = self.statistics[kept]
        self._n_parameters = self._n_parameters[kept]
        self._rounds = self._rounds[kept]
        return Atoms.of(self.filters, self.statistics, self.background)

    def _round(self, most: int | None) -> float:
        """Run a round, and return the events' log-likelihood. ``most`` prunes to that many."""
        checkpoint()
        whole = self._whiten()
        around = self._around * (whole.seen > 0) if len(self.filters) else 0
        self._white = self._residual = whole.minus(around)
        gain = 0.0
        count = 0
        if len(self.filters):
            atoms = self._without_twins()
            search = Search(self._white, atoms, positive=self.positive)
            if most is None:
                used = np.arange(len(self.filters))
                events = search(_LENIENCE * self.threshold, used)
            else:
                events, used = self._prune(search, most)
                self.dropped = np.concatenate([np.delete(self.filters, used, 0), self.dropped])[
                    :most
                ]
            self._found = synthesize(atoms.raw, events.places, events.sizes, self.image.shape)
            self._residual = events.residual
            gain = float(self._gains(events, atoms, 0.0).sum())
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
        """Add ``count`` filters that are drawn from the data.

        Half come from the residual. The others come from the whole, and may separate two shapes
        that now share a filter.
        """
        sources = (self._residual, count // 2), (self._white, count - count // 2)
        drawn = []
        for source, n in sources:
            drawn += draw_filters(source, n, self._size, self.background, self.rng)
        if drawn:
            spares, _ = self._unwhiten(np.array(drawn)[:, None])
            self.filters = np.concatenate([self.filters, spares])
            self.statistics += EventStatistics.unknown(spares)
            self._n_parameters = np.append(self._n_parameters, np.zeros(len(drawn)))
            self._rounds = np.append(self._rounds, np.zeros(len(drawn), int))

    def _settle(self, count: int) -> float:
        """Run the first two rounds with a longer predictor, and return the events' log-likelihood.

        A rival copy first fits its background to the events too, so that the background can take
        over any that are only hum. The copy with the higher likelihood goes on.
        """
        rival = copy.copy(self)
        rival._found = 0 * self._found
        rival._round(None)
        rival.filters = self.filters
        rival.statistics = self.statistics
        rival._n_parameters = self._n_parameters
        rival._rounds = self._rounds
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
        """Learn the filters and the background.

        Parameters
        ----------
        count : int
            The most filters to keep.
        shape : (int, int)
            The typical height and width of a sample, which limit the predictor's length.
        rounds : int
            The most rounds.
        tol : float
            Stop once three cycles have each raised the events' log-likelihood by less than this
            share in a round.
        advance : callable
            It is called with the number of rounds that were just done.
        """
        stages = [(_ORDERS[0], rounds // 3)] * (not len(self.filters)) + [(_ORDERS[1], rounds - 1)]
        done = 0
        for order, end in stages:
            self.background = self.background.with_order(order, shape)
            best = 0.0
            idle = 0
            self._residual = self.background.whiten(self.image - self._found).without_level(
                self._size
            )
            self._white = self._whiten()
            self._around = np.zeros_like(self._white.values)
            self._residual = self._residual if len(self.filters) else self._white
            if len(self.filters) and done + 1 < end:
                best = self._settle(count)
                done = done + 2
                advance(2)
            while done < end and (idle < _PATIENCE or not tol):
                self._add_spares(_SPARES + (count - len(self.filters)) // 2)
                for step in reversed(range(min(_CYCLE, end - done))):
                    gain = self._round(None if step else count)
                    done = done + 1
                    advance(1)
                idle = idle + 1 if gain <= best * (1 + _CYCLE * tol) else 0
                best = max(best, gain)
        self._round(count)
        advance(1)
