"""What a learner with a background learns beside its filters."""

from dataclasses import dataclass, field, replace

import numpy as np

from skcfa._events.background import Background
from skcfa._events.shapes import EventStatistics
from skcfa._runtime.types import Array


@dataclass(frozen=True, eq=False)
class EventModel:
    """The background, and what each filter's events are like."""

    background: Background
    #: The local power of the whitened data above which a stretch is a burst of noise.
    ceiling: float
    #: The number of filters that have events. They come first.
    n_active: int
    #: The statistics of those filters' events, or None if they have had none yet.
    statistics: EventStatistics | None = None
    #: The mean of each feature column about the events, and under it the column's gain.
    calibration: Array = field(default_factory=lambda: np.array([[0.0], [1.0]]))
    #: The centred stretches of data that ``partial_fit`` goes on learning from.
    retained: tuple[Array, ...] = ()
    #: The greatest factor by which coloured noise may raise a filter's threshold.
    noise_limit: float = np.inf

    def with_filters(self, old: Array, new: Array) -> "EventModel":
        """Return the model for filters that the user has set, all of which may then have events.

        A filter that is among the ``old`` ones, in any place, keeps its statistics.
        """
        known = np.concatenate([old[: self.n_active], new])
        match = np.all(new[:, None] == known, axis=(2, 3, 4)).argmax(axis=1)
        statistics = self.statistics and (self.statistics + EventStatistics.unknown(new))[match]
        return replace(self, n_active=len(new), statistics=statistics)
