"""Learning recurring shapes together with the background that they lie on. A round is:

1. Fit the background to what the events leave, and whiten the data and the filters by it.
2. Find the events, outside any bursts.
3. Fit each filter to its events, and slide its window to where it holds the most of its shape.

A cycle of rounds starts with spare filters, drawn from the data, and ends by dropping those that
the events can best do without. That gets it out of poor local optima.

The predictor is short until the filters have settled: a long one would learn a common shape that
has no filter yet, and hide it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.background import Background, local_mean
from skcfa._dictionary.events import SIGNIFICANT, Events, Search, norms, synthesize
from skcfa._dictionary.motif_fit import draw, refit, variances
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint

_ORDERS = 2, 16  # Of the predictor, at first and at last.
_CYCLE, _PATIENCE = 3, 3  # Rounds in a cycle; cycles in a row that may gain nothing.
_SPARES = 4
_LENIENCE = 0.8  # On the threshold while filters are young: a noisy window matches its kind weakly.
_RELATIVE = 0.3  # Real events vary. What is smaller than this share of one may be only that.
_BURST, _ACTIVE = 6.0, 2.0  # A burst's local power over the usual events'; that of the weakest.


def _choose_threshold(search: Search, size: tuple[int, ...]) -> float:
    """Return what is significant, or a share of the strong responses if that is more."""
    strongest = np.abs(search.responses).max(axis=0)
    for axis, side in enumerate(size):
        strongest = np.maximum.reduceat(strongest, np.arange(0, strongest.shape[axis], side), axis)
    return float(f"{max(SIGNIFICANT, _RELATIVE * np.quantile(strongest, 0.9)):.3g}")


@dataclass
class MotifLearning:
    """Filters of norm 1, ``(n, channels, fh, fw)``, being learned from one image with gaps."""

    image: Array
    filters: Array  # Those that have events, by how much they explain. There may be none.
    spent: Array  # Some that were dropped, the latest first.
    background: Background
    given: float | None  # The threshold, unless it is to follow the events.
    positive: bool
    positive_filters: bool
    rng: RandomState
    threshold: float = SIGNIFICANT
    ceiling: float = math.inf  # The local power of a burst.
    history: list[float] = field(default_factory=list)  # The negative log-likelihood of a value.

    def __post_init__(self) -> None:
        self._size, self._left = self.filters.shape[2:], self.image
        self._freedom = np.zeros(len(self.filters))

    def _whiten(self) -> Array:
        """Fit the background, and return the whitened image with gaps in place of its bursts."""
        explained = np.asarray(np.mean(np.nan_to_num(self.image - self._left) ** 2, (1, 2)), float)
        self.background = self.background.refit(self._left, self._size, explained)
        white = self.background.whiten(self.image)
        power = local_mean(np.mean(white**2, axis=0), self._size)
        known = np.append(power[~np.isnan(power)], 1)
        usual = np.median(known[known > _ACTIVE]) if known.max() > _ACTIVE else 1
        self.ceiling = _BURST * max(float(np.quantile(known, 0.9)), float(usual))
        return np.where(power > self.ceiling, np.float32(np.nan), white)

    def _gains(self, events: Events, search: Search, rivals: Array | float) -> Array:
        """Return the log-likelihood that each event adds, to a rival or to none."""
        count, noise = search.atoms[0].size, variances(events, search.atoms.shape[2:])
        instead = np.maximum(rivals**2 + (_RELATIVE * events.sizes) ** 2, self.threshold**2)
        more = np.maximum(events.sizes**2 - instead, 0)
        return np.asarray(count / 2 * np.log1p(more / (count * noise)))

    def _prune(self, search: Search, most: int) -> tuple[Events, Array]:
        """Drop the least worthy filter in turn, until at ``most`` are left and each pays its way.

        A filter costs its free values, and the naming of it at each event. Its best event does not
        count, as a shape must recur.
        """
        used = np.arange(count := len(self.filters))
        while True:
            events = search(self.threshold, used)
            gains, owners = self._gains(events, search, events.rivals), events.places[:, 0]
            np.maximum.at(best := np.zeros(count), owners, gains)
            worth = (np.bincount(owners, gains - 1, count) - best - self._freedom)[used]
            if len(used) <= most and (worth > 0).all():
                explained = np.bincount(owners, events.sizes**2, count)[used]
                return events, used[np.argsort(-explained)]
            idle = ~np.isin(used, owners)
            used = used[~idle] if idle.any() else np.delete(used, worth.argmin())

    def _unwhiten(self, targets: list[Array]) -> Array:
        if not targets:
            return self.filters[:0]
        filters = self.background.unfilter(np.array(targets, np.float64))
        if self.positive_filters:
            filters *= np.where(filters.sum(axis=(1, 2, 3), keepdims=True) < 0, -1, 1)
            filters = np.maximum(filters, 0)
        return np.asarray(filters / norms(filters))

    def _round(self, most: int | None) -> float:
        """Go through one round, which with ``most`` prunes. Return the events' log-likelihood."""
        checkpoint()
        self._white = self._residual = self._whiten()
        gain = 0.0
        if len(self.filters):
            atoms = self.background.filter(self.filters)
            search = Search(self._white, atoms / norms(atoms), self.positive)
            self.threshold = self.given or _choose_threshold(search, self._size)
            if most is None:
                events = search(_LENIENCE * self.threshold, used := np.arange(len(atoms)))
            else:
                events, used = self._prune(search, most)
                self.spent = np.concatenate([np.delete(self.filters, used, 0), self.spent])[:most]
            found = self.filters / norms(atoms), events.places, events.sizes, self.image.shape
            self._left, self._residual = self.image - synthesize(*found), events.residual
            targets, self._freedom = refit(events, search.atoms, used, self.background)
            self.filters, gain = (
                self._unwhiten(targets),
                float(self._gains(events, search, 0.0).sum()),
            )
        densities = self.background.log_likelihood(self._residual)
        self.history.append(
            -float(np.nansum(densities)) / max(np.isfinite(self._residual).sum(), 1)
        )
        return gain

    def _add_spares(self, count: int) -> None:
        """Half are of what the events leave. The others may part two shapes that share a filter."""
        sources = (self._residual, count // 2), (self._white, count - count // 2)
        drawn = [t for x, n in sources for t in draw(x, n, self._size, self.background, self.rng)]
        self.filters = np.concatenate([self.filters, self._unwhiten(drawn)])
        self._freedom = np.append(self._freedom, np.zeros(len(drawn)))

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
            self._white = self._residual = self._whiten()
            if len(self.filters) and done + 1 < end:  # They first get used to the new background.
                # Once, it sees the events too, so that it can take over any that are only hum.
                self._left, filters = self.image, self.filters
                self._round(None)
                self.filters = filters
                best, done = self._round(count), done + 2
                advance(2)
            while done < end and (idle < _PATIENCE or not tol):
                self._add_spares(_SPARES + (count - len(self.filters)) // 2)
                for step in reversed(range(min(_CYCLE, end - done))):
                    gain, done = self._round(None if step else count), done + 1
                    advance(1)
                best, idle = max(best, gain), (idle + 1) * (gain <= best * (1 + _CYCLE * tol))
        self._round(count)
        advance(1)
