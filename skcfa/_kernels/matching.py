"""Matching pursuit on the filters' responses, kept up to date by their cross-correlations.

``responses`` is ``(filters, rows, columns)``, of filters with norm 1 to what is left unexplained.
``gram[k, l]`` is what an event of filter k adds to the responses of l, centred on the event. An
event is a row of ``places``, (filter, row, column), and an entry of ``sizes``. It may be only where
its squared size exceeds ``costs``, which is ``(rows, columns)``.
"""

from skcfa._kernels.simd import helper, kernel, pointer
from skcfa._runtime.types import Array

_SWEEPS = 8


@helper
def _add(responses: Array, gram: Array, k: int, i: int, j: int, size: float) -> None:
    """Add an event's responses."""
    (count, rows, columns), (_, _, height, width) = responses.shape, gram.shape
    top, left = i - height // 2, j - width // 2
    first, last, factor = max(-left, 0), min(width, columns - left), responses.dtype.type(size)
    for other in range(count):
        for a in range(max(-top, 0), min(height, rows - top)):
            target = pointer(responses, (other * rows + top + a) * columns + left + first)
            source = pointer(gram, ((k * count + other) * height + a) * width + first)
            for b in range(last - first):
                target[b] += factor * source[b]


@helper
def _best(
    responses: Array, costs: Array, signed: bool, box: tuple[int, int, int, int], skipped: int
) -> tuple[float, int, int, int]:
    """Return the size and place of the best event from (top, left) to (bottom, right), or 0."""
    (count, rows, columns), (top, left, bottom, right) = responses.shape, box
    most, found = 0.0, (0.0, 0, 0, 0)
    for k in range(count):
        for i in range(max(top, 0), min(bottom, rows) if k != skipped else 0):
            row, cost = pointer(responses, (k * rows + i) * columns), pointer(costs, i * columns)
            for j in range(max(left, 0), min(right, columns)):
                power = row[j] * row[j]
                if power > cost[j] and power > most and (signed or row[j] > 0):
                    most, found = power, (float(row[j]), k, i, j)
    return found


@helper
def _around(gram: Array, i: int, j: int) -> tuple[int, int, int, int]:
    """Return the box of half a filter's length on each side of a place."""
    down, across = gram.shape[2] // 4, gram.shape[3] // 4
    return i - down, j - across, i + down + 1, j + across + 1


@helper
def _move(
    responses: Array, gram: Array, costs: Array, signed: bool, places: Array, sizes: Array, n: int
) -> tuple[int, bool]:
    """Let each event move, change its filter or go, with the others fixed."""
    kept, changed = 0, False
    for e in range(n):
        k, i, j = places[e, 0], places[e, 1], places[e, 2]
        _add(responses, gram, k, i, j, sizes[e])
        size, other, row, column = _best(responses, costs, signed, _around(gram, i, j), -1)
        changed |= (other, row, column) != (k, i, j) or abs(size - sizes[e]) > 0.02 * abs(size)
        if size:
            _add(responses, gram, other, row, column, -size)
            places[kept, 0], places[kept, 1], places[kept, 2] = other, row, column
            sizes[kept] = size
            kept += 1
    return kept, changed


@helper
def _grow(
    responses: Array,
    gram: Array,
    costs: Array,
    signed: bool,
    places: Array,
    sizes: Array,
    n: int,
    cells: Array,
) -> int:
    """Add an event in each cell whose best is better than all that would overlap it."""
    height, width = gram.shape[2] // 2 + 1, gram.shape[3] // 2 + 1
    down, across, _ = cells.shape
    for a in range(down):
        for b in range(across):
            box = a * height, b * width, (a + 1) * height, (b + 1) * width
            size, k, i, j = _best(responses, costs, signed, box, -1)
            cells[a, b, 0], cells[a, b, 1], cells[a, b, 2], cells[a, b, 3] = size, k, i, j
    for a in range(down):
        for b in range(across):
            size, k, i, j = (
                cells[a, b, 0],
                int(cells[a, b, 1]),
                int(cells[a, b, 2]),
                int(cells[a, b, 3]),
            )
            wins = size != 0 and n < len(sizes)
            for c in range(max(a - 1, 0), min(a + 2, down)):
                for d in range(max(b - 1, 0), min(b + 2, across)):
                    if abs(cells[c, d, 2] - i) < height and abs(cells[c, d, 3] - j) < width:
                        lead = abs(size) - abs(cells[c, d, 0])
                        wins &= lead > 0 or (lead == 0 and c * across + d >= a * across + b)
            if wins:
                _add(responses, gram, k, i, j, -size)
                places[n, 0], places[n, 1], places[n, 2], sizes[n] = k, i, j, size
                n += 1
    return n


@kernel
def pursue(
    responses: Array,
    gram: Array,
    costs: Array,
    signed: bool,
    places: Array,
    sizes: Array,
    n: int,
    cells: Array,
    rivals: Array,
) -> int:
    """Add to the first ``n`` events and improve them, while there is room. Return their number.

    ``cells`` is room for four values for each cell of a filter's size. ``rivals`` gets each
    event's size if it had to take another filter, which is 0 if none would do.
    """
    for _ in range(_SWEEPS):
        before = -1
        while n > before:
            before, n = n, _grow(responses, gram, costs, signed, places, sizes, n, cells)
        n, changed = _move(responses, gram, costs, signed, places, sizes, n)
        if not changed:
            break
    for e in range(n):
        k, i, j = places[e, 0], places[e, 1], places[e, 2]
        _add(responses, gram, k, i, j, sizes[e])
        rivals[e] = _best(responses, costs, signed, _around(gram, i, j), k)[0]
        _add(responses, gram, k, i, j, -sizes[e])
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
