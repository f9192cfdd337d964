"""Matching pursuit on the atoms' responses, kept up to date by their cross-correlations.

The atoms have norm 1. They are the filters, and then each one's variations in turn. An event is a
row of ``places``, (filter, row, column), and one of ``sizes``, of the filter and its variations.
"""

from typing import NamedTuple

from skcfa._kernels.simd import helper, kernel, pointer
from skcfa._runtime.types import Array

_SWEEPS = 8


class Pursuit(NamedTuple):
    """What the kernels work on."""

    responses: Array  # (atoms, rows, columns), to what is left unexplained.
    gram: Array  # ``[k, l]`` is what atom k adds to the responses of l, centred on the event.
    costs: Array  # (filters, rows, columns): what an event's squared size must exceed.
    spilled: Array  # What the events add to the costs around them.
    spill: Array  # As ``gram``, for that, and a squared size of 1.
    variances: Array  # (filters, variations), for a size of 1.
    signed: bool
    places: Array
    sizes: Array


@helper
def _add(maps: Array, gram: Array, k: int, i: int, j: int, size: float) -> None:
    """Add ``size * gram[k]`` around a place."""
    (count, rows, columns), (_, _, height, width) = maps.shape, gram.shape
    top, left = i - height // 2, j - width // 2
    first, last, factor = max(-left, 0), min(width, columns - left), maps.dtype.type(size)
    for other in range(count if size else 0):
        for a in range(max(-top, 0), min(height, rows - top)):
            target = pointer(maps, (other * rows + top + a) * columns + left + first)
            source = pointer(gram, ((k * count + other) * height + a) * width + first)
            for b in range(last - first):
                target[b] += factor * source[b]


@helper
def _apply(p: Pursuit, e: int, sign: float) -> None:
    """Take an event out of what is unexplained or, with a sign of -1, put it back."""
    (count, ways), k, i, j = p.variances.shape, p.places[e, 0], p.places[e, 1], p.places[e, 2]
    _add(p.spilled, p.spill, k, i, j, sign * p.sizes[e, 0] ** 2)
    for v in range(1 + ways):
        _add(p.responses, p.gram, count + k * ways + v - 1 if v else k, i, j, -sign * p.sizes[e, v])


@helper
def _put(p: Pursuit, e: int, size: float, k: int, i: int, j: int) -> None:
    """Make an event. Its variations are shrunk as far as they may be noise."""
    count, ways = p.variances.shape
    p.places[e, 0], p.places[e, 1], p.places[e, 2], p.sizes[e, 0] = k, i, j, size
    for v in range(ways):
        signal = p.variances[k, v] * size * size
        p.sizes[e, 1 + v] = signal / (signal + 1) * p.responses[count + k * ways + v, i, j]
    _apply(p, e, 1.0)


@helper
def _best(p: Pursuit, box: tuple[int, int, int, int], skipped: int) -> tuple[float, int, int, int]:
    """Return the size and place of the best event from (top, left) to (bottom, right), or 0."""
    (count, rows, columns), (top, left, bottom, right) = p.costs.shape, box
    most, found = 0.0, (0.0, 0, 0, 0)
    for k in range(count):
        for i in range(max(top, 0), min(bottom, rows) if k != skipped else 0):
            at = (k * rows + i) * columns
            row, cost, more = pointer(p.responses, at), pointer(p.costs, at), pointer(p.spilled, at)
            for j in range(max(left, 0), min(right, columns)):
                power = row[j] * row[j]
                if power > cost[j] + more[j] and power > most and (p.signed or row[j] > 0):
                    most, found = power, (float(row[j]), k, i, j)
    return found


@helper
def _around(p: Pursuit, e: int) -> tuple[int, int, int, int]:
    """Return the box of half a filter's length on each side of an event."""
    down, across, i, j = p.gram.shape[2] // 4, p.gram.shape[3] // 4, p.places[e, 1], p.places[e, 2]
    return i - down, j - across, i + down + 1, j + across + 1


@helper
def _move(p: Pursuit, n: int) -> tuple[int, bool]:
    """Let each event move, change its filter or go, with the others fixed."""
    kept, changed = 0, False
    for e in range(n):
        _apply(p, e, -1.0)
        size, k, i, j = _best(p, _around(p, e), -1)
        changed |= (k, i, j) != (p.places[e, 0], p.places[e, 1], p.places[e, 2])
        changed |= abs(size - p.sizes[e, 0]) > 0.02 * abs(size)
        if size:
            _put(p, kept, size, k, i, j)
            kept += 1
    return kept, changed


@helper
def _grow(p: Pursuit, n: int, cells: Array) -> int:
    """Add an event in each cell whose best is better than all that would overlap it."""
    height, width = p.gram.shape[2] // 2 + 1, p.gram.shape[3] // 2 + 1
    down, across, _ = cells.shape
    for a in range(down):
        for b in range(across):
            size, k, i, j = _best(p, (a * height, b * width, (a + 1) * height, (b + 1) * width), -1)
            cells[a, b, 0], cells[a, b, 1], cells[a, b, 2], cells[a, b, 3] = size, k, i, j
    for a in range(down):
        for b in range(across):
            size, i, j = cells[a, b, 0], int(cells[a, b, 2]), int(cells[a, b, 3])
            wins = size != 0 and n < len(p.sizes)
            for c in range(max(a - 1, 0), min(a + 2, down)):
                for d in range(max(b - 1, 0), min(b + 2, across)):
                    if abs(cells[c, d, 2] - i) < height and abs(cells[c, d, 3] - j) < width:
                        lead = abs(size) - abs(cells[c, d, 0])
                        wins &= lead > 0 or (lead == 0 and c * across + d >= a * across + b)
            if wins:
                _put(p, n, size, int(cells[a, b, 1]), i, j)
                n += 1
    return n


@helper
def _vertex(before: float, middle: float, after: float) -> float:
    """Return where the parabola through three values peaks, within half a step of the middle."""
    bend = 2 * middle - before - after
    return min(max((after - before) / (2 * bend), -0.5), 0.5) if bend * middle > 0 else 0.0


@kernel
def pursue(p: Pursuit, n: int, cells: Array, notes: Array) -> int:
    """Add to the first ``n`` events and improve them, while there is room. Return their number.

    ``cells`` is room for four values for each cell of a filter's size. A row of ``notes`` gets an
    event's size if it had to take another filter, which is 0 if none would do, and how far down
    and across its response peaks.
    """
    for _ in range(_SWEEPS):
        before = -1
        while n > before:
            before, n = n, _grow(p, n, cells)
        n, changed = _move(p, n)
        if not changed:
            break
    for e in range(n):
        _apply(p, e, -1.0)
        own, i, j = p.responses[p.places[e, 0]], p.places[e, 1], p.places[e, 2]
        up, down = max(i - 1, 0), min(i + 1, own.shape[0] - 1)
        left, right = max(j - 1, 0), min(j + 1, own.shape[1] - 1)
        notes[e, 0] = _best(p, _around(p, e), p.places[e, 0])[0]
        notes[e, 1] = _vertex(own[up, j], own[i, j], own[down, j])
        notes[e, 2] = _vertex(own[i, left], own[i, j], own[i, right])
        _apply(p, e, 1.0)
    return n


@kernel
def paste(image: Array, filters: Array, places: Array, sizes: Array) -> None:
    """Add events of ``(filters, channels, fh, fw)`` to an image of ``(channels, h, w)``."""
    (_, channels, fh, fw), (_, h, w) = filters.shape, image.shape
    for e in range(len(sizes)):
        k, i, j, size = places[e, 0], places[e, 1], places[e, 2], sizes[e]
        for line in range(channels * fh):
            target = pointer(image, (line // fh * h + i + line % fh) * w + j)
            source = pointer(filters, (k * channels * fh + line) * fw)
            for b in range(fw):
                target[b] += size * source[b]
