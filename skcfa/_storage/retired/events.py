"""Events of format 4: one threshold for all the filters, and second copies merged afterwards."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from skcfa._events.detector import Detector, Piece
from skcfa._events.local import White
from skcfa._events.model import EventModel
from skcfa._events.search import Events, Search
from skcfa._events.shapes import SIGNIFICANT, Atoms, Habits, cross_correlations, norms
from skcfa._features.pooling import Tile
from skcfa._kernels.matching import Pursuit
from skcfa._runtime.types import Array

_SAME = 0.1  # The autocorrelation at which a filter's main lobe ends.


class _WhiteSearch(Search):
    def _colours(self, pursuit: Pursuit, noise: Array) -> Array:
        return np.ones(len(pursuit.costs))


class _MergingDetector(Detector):
    @cached_property
    def _atoms(self) -> Atoms:
        atoms = Atoms.of(self.filters, self.habits, self.background)
        return atoms._replace(spill=0 * atoms.spill)

    def _search_once(self, white: White, first: bool) -> Events:
        search = _WhiteSearch(white, self._atoms, self.positive, self.ceiling)
        return search(self.threshold, np.arange(len(self.filters)))

    def __call__(self, piece: Array, sample: int, tile: Tile, core: Tile, judge: bool) -> Piece:
        """Fold into each event the weaker ones of its filter that lie within its main lobe."""
        found = super().__call__(piece, sample, tile, core, judge)
        centre = np.subtract(self.filters.shape[2:], 1)
        places = np.c_[found.events["row"], found.events["column"]]
        sizes = found.events["amplitude"]
        kept = np.ones(len(sizes), bool)
        for k, shape in enumerate(self.filters / self.background.spread[:, None, None]):
            overlaps = cross_correlations(shape[None] / norms(shape[None]))[0, 0]
            lobes, _ = ndimage.label(overlaps > _SAME)
            own = np.flatnonzero(found.events["filter"] == k)
            own = own[np.argsort(-np.abs(sizes[own]))]
            pairs = KDTree(places[own] / (centre + 0.5)).query_pairs(1, np.inf)
            for strong, weak in (own[list(pair)] for pair in sorted(pairs)):
                lag = tuple(places[weak] - places[strong] + centre)
                if kept[strong] and kept[weak] and lobes[lag] == lobes[tuple(centre)]:
                    sizes[strong], kept[weak] = sizes[strong] + overlaps[lag] * sizes[weak], False
        return found._replace(events=found.events[kept])


@dataclass(frozen=True, eq=False)
class MergingEventModel(EventModel):
    """Until ``partial_fit`` gives it habits, ``alpha`` is every filter's floor, in any noise."""

    @cached_property
    def detector(self) -> Detector:
        usual = EventModel(**{f.name: getattr(self, f.name) for f in fields(self)}).detector
        if self.habits is not None:
            return usual
        gains = norms(self.background.filter(usual.filters)).ravel()
        floors = max(usual.threshold, SIGNIFICANT) / gains
        habits = replace(Habits.unknown(usual.filters), floors=floors, noises=1e-9 + 0 * floors)
        settings = min(usual.threshold, SIGNIFICANT), usual.ceiling, usual.positive
        return _MergingDetector(usual.filters, habits, self.background, *settings)
