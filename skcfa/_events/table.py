"""Events as the user gets them."""

from typing import Any

import numpy as np

from skcfa._inputs.frames import nested_rows
from skcfa._runtime.types import Array


def _indexes(X: Any) -> list[Any]:
    """Return each sample's index of times, if they all have one."""
    samples = [cells[0] for cells in nested_rows(X)] or X
    listed = isinstance(samples, list | tuple) or getattr(samples, "ndim", 0) == 1
    indexes: list[Any] = [getattr(one, "index", None) for one in samples] if listed else []
    indexes = [one.to_timestamp() if hasattr(one, "to_timestamp") else one for one in indexes]
    kinds = {getattr(getattr(one, "dtype", None), "kind", None) for one in indexes}
    return indexes if kinds in ({"M"}, {"m"}) else []


def _times(index: Any, peaks: Array) -> Array:
    """Interpolate an index of times at fractional positions. With a zone, these are objects."""
    before = peaks.astype(int).clip(0, max(len(index) - 2, 0))
    steps = (index[np.minimum(before + 1, len(index) - 1)] - index[before]).as_unit("ns")
    return np.asarray(index[before] + steps * (peaks - before))


def tabulate(events: Array, X: Any, signals: bool, details: bool) -> Array:
    """Turn ``EVENT`` records into the result of ``find_events``.

    X is the user's input, which may have an index of times. ``signals`` says whether it has one
    axis, and ``details`` is the user's argument.
    """
    fields = {name: events[name] for name in ("sample", "filter")}
    fields |= {"start": events["column"]} if signals else {n: events[n] for n in ("row", "column")}
    fields["amplitude"] = events["amplitude"]
    if details:
        names = {"peak": "peak_column"} if signals else {n: n for n in ("peak_row", "peak_column")}
        fields |= {name: events[own] for name, own in names.items()}
        fields |= {name: events[name] for name in ("snr", "explained")}
        indexes = _indexes(X) if signals else []
        if indexes:
            peaks = np.split(fields["peak"], events["sample"].searchsorted(range(1, len(indexes))))
            fields["time"] = np.concatenate(list(map(_times, indexes, peaks)))
    table = np.empty(len(events), [(name, values.dtype) for name, values in fields.items()])
    for name, values in fields.items():
        table[name] = values
    return table
