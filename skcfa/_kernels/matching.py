"""Matching pursuit on the atoms' responses, kept up to date by their cross-correlations.

The atoms have norm 1. They are the filters, and then each one's variations in turn. An event is a
row of ``places``, (filter, row, column), and one of ``sizes``, of the filter and its variations.
"""

from typing import NamedTuple

from skcfa._kernels.simd import helper, kernel, pointer
from skcfa._runtime.types import Array

_SWEEPS = 8
# The least change of an event, over its size, that is made, and the least that needs another sweep.
_WORTH_MAKING = 0.002
_WORTH_A_SWEEP = 0.02


class Pursuit(NamedTuple):
    """What the kernels work on."""

    responses: Array  # (atoms, rows, columns), to what is left unexplained.
    gram: Array  # ``[k, l]`` is what atom k adds to the responses of l, centred on the event.
    costs: Array  # (filters, rows, columns): what an event's squared size must exceed.
    spilled: Array  # What the events add to the costs around them.
    spill: Array  # What an event of squared size 1 adds to ``spilled``, laid out as ``gram``.
    variances: Array  # (filters, variations), for a size of 1.
    signed: bool
    places: Array
    sizes: Array
    #: For each cell of an atom's size: its best event's size, filter, row and column, and whether
    #: that is stale.
    cells: Array
    nearby: Array  # (2, filters, h, w): room for the responses and the costs around one event.


@helper
def _add(maps: Array, gram: Array, k: int, i: int, j: int, size: float) -> None:
    """Add ``size * gram[k]`` around a place."""
    count, rows, columns = maps.shape
    _, _, height, width = gram.shape
    top, left = i - height // 2, j - width // 2
    first = max(-left, 0)
    last = min(width, columns - left)
    factor = maps.dtype.type(size)
    for other in range(count if size else 0):
        for a in range(max(-top, 0), min(height, rows - top)):
            target = pointer(maps, (other * rows + top + a) * columns + left + first)
            source = pointer(gram, ((k * count + other) * height + a) * width + first)
            for b in range(last - first):
                target[b] += factor * source[b]


@helper
def _atom(p: Pursuit, k: int, v: int) -> int:
    """Return the number of a filter or, from 1 on, of one of its variations."""
    return int(len(p.variances) + k * p.variances.shape[1] + v - 1) if v else k


@helper
def _apply(p: Pursuit, e: int, sign: float) -> None:
    """Take an event out of what is unexplained or, with a sign of -1, put it back."""
    k = p.places[e, 0]
    i = p.places[e, 1]
    j = p.places[e, 2]
    _add(p.spilled, p.spill, k, i, j, sign * p.sizes[e, 0] ** 2)
    for v in range(p.sizes.shape[1]):
        _add(p.responses, p.gram, _atom(p, k, v), i, j, -sign * p.sizes[e, v])
    a, b = i // (p.gram.shape[2] // 2 + 1), j // (p.gram.shape[3] // 2 + 1)
    for c in range(max(a - 1, 0), min(a + 2, p.cells.shape[0])):
        for d in range(max(b - 1, 0), min(b + 2, p.cells.shape[1])):
            p.cells[c, d, 4] = 1


@helper
def _varied(p: Pursuit, size: float, k: int, v: int, i: int, j: int, own: float) -> float:
    """Return the size of an event's variation, shrunk as far as it may be noise."""
    signal = p.variances[k, v - 1] * size * size
    return float(signal / (signal + 1) * (p.responses[_atom(p, k, v), i, j] + own))


@helper
def _put(p: Pursuit, e: int, size: float, k: int, i: int, j: int) -> None:
    p.places[e, 0] = k
    p.places[e, 1] = i
    p.places[e, 2] = j
    p.sizes[e, 0] = size
    for v in range(1, p.sizes.shape[1]):
        p.sizes[e, v] = _varied(p, size, k, v, i, j, 0.0)
    _apply(p, e, 1.0)


@helper
def _look_around(p: Pursuit, e: int) -> None:
    """Fill ``nearby`` as it would be without an event, which lies at its middle."""
    _, count, height, width = p.nearby.shape
    _, rows, columns = p.costs.shape
    atoms, _, tall, wide = p.gram.shape
    k = p.places[e, 0]
    top, left = p.places[e, 1] - height // 2, p.places[e, 2] - width // 2
    first = max(-left, 0)
    last = min(width, columns - left)
    power = p.sizes[e, 0] ** 2
    whole = pointer(p.nearby, 0)
    for at in range(p.nearby.size):
        whole[at] = 0
    for other in range(count):
        for a in range(max(-top, 0), min(height, rows - top)):
            at = (other * rows + top + a) * columns + left + first
            lag = (other * tall + a + (tall - height) // 2) * wide + (wide - width) // 2 + first
            row = pointer(p.nearby, (other * height + a) * width + first)
            cost = pointer(row, count * height * width)
            now = pointer(p.responses, at)
            base = pointer(p.costs, at)
            more = pointer(p.spilled, at)
            own = pointer(p.spill, k * count * tall * wide + lag)
            for b in range(last - first):
                row[b] = now[b]
                cost[b] = base[b] + max(more[b] - power * own[b], 0)
            for v in range(p.sizes.shape[1]):
                own = pointer(p.gram, _atom(p, k, v) * atoms * tall * wide + lag)
                size = p.sizes[e, v]
                for b in range(last - first):
                    row[b] += size * own[b]


@helper
def _best_nearby(p: Pursuit, e: int, skipped: int) -> tuple[float, int, int, int]:
    """Return the size and the place of the best event in ``nearby``, or 0."""
    _, count, height, width = p.nearby.shape
    most = 0.0
    found = (0.0, 0, 0, 0)
    for k in range(count):
        row = pointer(p.nearby, k * height * width)
        cost = pointer(row, count * height * width)
        for at in range(height * width if k != skipped else 0):
            power = row[at] * row[at]
            if power > most and power > cost[at] and (p.signed or row[at] > 0):
                i, j = p.places[e, 1] + at // width - height // 2, p.places[e, 2] + at % width
                most = power
                found = (float(row[at]), k, i, j - width // 2)
    return found


@helper
def _move(p: Pursuit, n: int) -> tuple[int, bool]:
    """Let each event move, change its filter or go, with the others fixed."""
    kept = 0
    changed = False
    for e in range(n):
        _look_around(p, e)
        size, k, i, j = _best_nearby(p, e, -1)
        change = abs(size - p.sizes[e, 0])
        if (k, i, j) != (p.places[e, 0], p.places[e, 1], p.places[e, 2]):
            change += abs(size)
        for v in range(1, p.sizes.shape[1]):
            change += abs(_varied(p, size, k, v, i, j, p.sizes[e, v]) - p.sizes[e, v])
        changed |= change > _WORTH_A_SWEEP * abs(size)
        if change > _WORTH_MAKING * abs(size):
            _apply(p, e, -1.0)
            if size:
                _put(p, kept, size, k, i, j)
        else:
            p.places[kept, 0] = k
            p.places[kept, 1] = i
            p.places[kept, 2] = j
            for v in range(p.sizes.shape[1]):
                p.sizes[kept, v] = p.sizes[e, v]
        kept += size != 0
    return kept, changed


@helper
def _scan(p: Pursuit, a: int, b: int) -> None:
    """Find the best event in a cell."""
    count, rows, columns = p.costs.shape
    most = 0.0
    cell = p.cells[a, b]
    height, width = p.gram.shape[2] // 2 + 1, p.gram.shape[3] // 2 + 1
    cell[0] = cell[4] = 0
    for k in range(count):
        for i in range(a * height, min((a + 1) * height, rows)):
            at = (k * rows + i) * columns + b * width
            length = min(width, columns - b * width)
            row = pointer(p.responses, at)
            cost = pointer(p.costs, at)
            more = pointer(p.spilled, at)
            passing = 0
            for j in range(length):  # Most rows have none, and this loop is in vectors.
                passing += row[j] * row[j] > cost[j] + more[j]
            for j in range(length if passing else 0):
                power = row[j] * row[j]
                if power > most and power > cost[j] + more[j] and (p.signed or row[j] > 0):
                    most = power
                    cell[0] = row[j]
                    cell[1] = k
                    cell[2] = i
                    cell[3] = b * width + j


@helper
def _grow(p: Pursuit, n: int) -> int:
    """Add an event in each cell whose best is better than all that would overlap it."""
    height = p.gram.shape[2] // 2 + 1
    width = p.gram.shape[3] // 2 + 1
    cells = p.cells
    down, across, _ = cells.shape
    for a in range(down):
        for b in range(across):
            if cells[a, b, 4]:
                _scan(p, a, b)
    for a in range(down):
        for b in range(across):
            size = cells[a, b, 0]
            i = int(cells[a, b, 2])
            j = int(cells[a, b, 3])
            wins = size != 0 and n < len(p.sizes)
            for c in range(max(a - 1, 0), min(a + 2, down) if wins else 0):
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
def pursue(p: Pursuit, n: int, notes: Array) -> int:
    """Add to the first ``n`` events and improve them, while there is room. Return their number.

    A row of ``notes``, if it has any, gets an event's size if it had to take another filter, which
    is 0 if none would do, and how far down and across its response peaks.
    """
    for _ in range(_SWEEPS):
        before = -1
        while n > before:
            before = n
            n = _grow(p, n)
        n, changed = _move(p, n)
        if not changed:
            break
    for e in range(min(n, len(notes))):
        _look_around(p, e)
        own = p.nearby[0, p.places[e, 0]]
        i = p.nearby.shape[2] // 2
        j = p.nearby.shape[3] // 2
        down, across = min(i, 1), min(j, 1)
        notes[e, 0] = _best_nearby(p, e, p.places[e, 0])[0]
        notes[e, 1] = _vertex(own[i - down, j], own[i, j], own[i + down, j])
        notes[e, 2] = _vertex(own[i, j - across], own[i, j], own[i, j + across])
    return n


@kernel
def paste(image: Array, filters: Array, places: Array, sizes: Array) -> None:
    """Add events of ``(filters, channels, fh, fw)`` to an image of ``(channels, h, w)``."""
    _, channels, fh, fw = filters.shape
    _, h, w = image.shape
    for e in range(len(sizes)):
        k = places[e, 0]
        i = places[e, 1]
        j = places[e, 2]
        size = sizes[e]
        for line in range(channels * fh):
            target = pointer(image, (line // fh * h + i + line % fh) * w + j)
            source = pointer(filters, (k * channels * fh + line) * fw)
            for b in range(fw):
                target[b] += size * source[b]
