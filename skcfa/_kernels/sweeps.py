"""Compiled loops over codes. ``Convolution`` prepares their arguments.

Codes are ``(n, groups, rows, columns, LANES)``: a group is ``LANES`` filters side by side. Each
image lies on a zero *canvas*, on which the code at ``(i, j)`` covers the patch whose corner is
``(i, j)``. No result depends on the other images of a batch, not even in its last bit.

``sweep`` takes these last:

- ``lines``, with a row for each row of one image's codes that is to be visited: its group, its
  number, the offset of its first patch, and the range of taps that meet the image;
- ``taps`` and ``spans``, the offsets in a patch of each pixel, and of each run of ``SPAN``;
- ``row`` and ``found``, room for a row of responses and for a list of its non-zeros.
"""

from skcfa._kernels.simd import (
    LANES,
    SPAN,
    TILE,
    Pointer,
    helper,
    kernel,
    lane_sum,
    load,
    load_span,
    lowest_bit,
    maximum,
    minimum,
    nonzero_lanes,
    pointer,
    store,
    tile_product,
    where_positive,
)
from skcfa._runtime.types import Array

#: What ``sweep`` does at each row of codes.
ANALYZE, SYNTHESIZE, CORRELATE, THRESHOLD, SHRINK, MARK, REVISIT = range(7)
# Over-relaxation shrinks a dead code geometrically; cut it off before it turns denormal and slow.
_NEGLIGIBLE = 1e-20
_LANE_BITS = LANES.bit_length() - 1
_NEAR = 0.97  # A zero code is marked if it reaches this share of its threshold.
# The processor cycles of overhead, for one code and for a position's ``LANES`` codes.
_CODE_COST = 25
_POSITION_COST = 15


@helper
def _find(codes: Pointer, marks: Pointer, marked: bool, columns: int, found: Pointer) -> int:
    """List the offsets of the non-zeros, or of the ``marked`` codes, in one row, and count them."""
    count = 0
    for j in range(0, columns, 4):
        bits = 0  # Four positions to a word: fewer branches to mispredict.
        for k in range(4):
            if j + k < columns:
                some = (
                    marks[j + k] & 0xFFFF if marked else nonzero_lanes(load(codes, (j + k) * LANES))
                )
                bits |= some << (k * LANES)
        while bits:
            found[count] = j * LANES + lowest_bit(bits)
            count += 1
            bits &= bits - 1
    return count


@helper
def _threshold(
    codes: Pointer,
    row: Pointer,
    limits: Pointer,
    columns: int,
    cell_bits: int,
    settings: tuple[float, float, float],
    marks: Pointer,
    marking: bool,
) -> None:
    """Replace a row's responses by its new codes, and relax the old ones to those."""
    step, relaxation, below = settings
    for j in range(columns):
        old = load(codes, j * LANES)
        limit = load(limits, (j >> cell_bits) * LANES)
        moved = old + load(row, j * LANES) * step
        new = moved - minimum(maximum(moved, (limit + _NEGLIGIBLE) * below), limit)
        store(row, j * LANES, new)
        if marking:
            near = limit * _NEAR
            marks[j] = nonzero_lanes(moved - minimum(maximum(moved, near * below), near))
        kept = where_positive(old, maximum(old, old * -1) - _NEGLIGIBLE)
        store(codes, j * LANES, new + (new - kept) * (relaxation - 1))


@helper
def _revisit(
    codes: Pointer,
    canvas: Pointer,
    atoms: Pointer,
    runs: Pointer,
    n_spans: int,
    limits: Pointer,
    cell_bits: int,
    settings: tuple[float, float, float],
    places: Pointer,
    listed: int,
    news: Pointer,
) -> int:
    """Analyse and threshold a list of codes. Keep the new non-zeros in the list, and count them."""
    for k in range(listed):
        patch = pointer(canvas, places[k] >> _LANE_BITS)
        atom = pointer(atoms, (places[k] & (LANES - 1)) * n_spans * SPAN)
        even = odd = load_span(patch, runs[0]) * load_span(atom, 0) * 0.5
        for s in range(1, n_spans):  # Two sums take turns, to hide the latency of each.
            even, odd = odd, even + load_span(patch, runs[s]) * load_span(atom, s * SPAN)
        news[k] = lane_sum(even + odd)
    step, relaxation, below = settings
    count = 0
    for k in range(listed):
        place = places[k]
        old = codes[place]
        limit = limits[(place >> _LANE_BITS >> cell_bits) * LANES + (place & (LANES - 1))]
        moved = old + news[k] * step
        floor = (limit + _NEGLIGIBLE) * below
        cut = moved if moved > floor else floor
        new = moved - (cut if cut < limit else limit)
        codes[place] = new + (new - old) * (relaxation - 1)
        news[count] = new
        places[count] = place
        count += new != 0
    return count


@kernel
def sweep(
    job: int,
    codes: Array,
    canvases: Array,
    out: Array,
    weights: Array,
    atoms: Array,
    thresholds: Array,
    cell_bits: int,
    settings: tuple[float, float, float],
    marks: Array,
    lines: Array,
    taps: Array,
    spans: Array,
    row: Array,
    found: Array,
) -> None:
    """Go over some rows of each image's codes. The jobs share one kernel, to compile only once.

    - ANALYZE sets ``codes = Tᵀ canvases``.
    - SYNTHESIZE adds ``T codes`` to the canvases ``out``, visiting only the non-zeros.
    - CORRELATE adds the gradient of ``⟨canvases, T codes⟩`` in the filters to ``atoms``.
    - THRESHOLD takes ``new = soft(codes + step · Tᵀ canvases)``, and relaxes ``codes`` to it.
    - SHRINK also adds ``T new`` to ``out``, while the row is in the first-level cache.
    - MARK also sets a bit in ``marks`` for each code that is not zero, or nearly was not.
    - REVISIT is SHRINK for the marked codes alone, or for a whole row if that is quicker.

    ``thresholds`` is laid out like the codes, with one entry per square cell of ``2 ** cell_bits``
    positions a side, and with one image if all share it.
    """
    n, groups, rows, columns, _ = codes.shape
    sets, _, cell_rows, cell_columns, _ = thresholds.shape
    area = canvases.shape[1]
    n_taps = len(taps)
    n_spans = len(spans)
    responses = pointer(row, 0)
    places = pointer(found, 0)
    runs = pointer(spans, 0)
    for m in range(n):
        for number in range(len(lines)):
            line = pointer(lines, 5 * number)
            g = line[0]
            i = line[1]
            corner = m * area + line[2]
            values = pointer(codes, ((m * groups + g) * rows + i) * columns * LANES)
            cells = ((m % sets * groups + g) * cell_rows + (i >> cell_bits)) * cell_columns
            limits = pointer(thresholds, cells * LANES)
            count = 0
            few = False
            bits = pointer(marks, ((m * groups + g) * rows + i) * columns)
            if job == REVISIT:
                count = _find(values, bits, job == REVISIT, columns, places)
                few = count * (2 * n_spans + _CODE_COST) < columns * (n_taps + _POSITION_COST)
            if few:
                patches = pointer(canvases, corner)
                group = pointer(atoms, g * LANES * n_spans * SPAN)
                count = _revisit(
                    values,
                    patches,
                    group,
                    runs,
                    n_spans,
                    limits,
                    cell_bits,
                    settings,
                    places,
                    count,
                    responses,
                )
            elif job != SYNTHESIZE and job != CORRELATE:
                group = pointer(weights, g * n_taps * LANES)
                for j in range(0, columns, TILE):
                    tile = pointer(responses, j * LANES)
                    tile_product(tile, canvases, corner + j, taps, group, line[3], line[4])
                if job == ANALYZE:
                    for j in range(columns):
                        store(values, j * LANES, load(responses, j * LANES))
                    continue
                _threshold(
                    values, responses, limits, columns, cell_bits, settings, bits, job == MARK
                )
                if job == THRESHOLD:
                    continue
                values = responses
            for k in range(count if few else _find(values, bits, few, columns, places)):
                value = responses[k] if few else values[places[k]]
                lane = places[k] & (LANES - 1)
                j = places[k] >> _LANE_BITS
                atom = pointer(atoms, (g * LANES + lane) * n_spans * SPAN)
                if job == CORRELATE:
                    patch = pointer(canvases, corner + j)
                    for s in range(n_spans):
                        term = load_span(patch, runs[s]) * value
                        store(atom, s * SPAN, load_span(atom, s * SPAN) + term)
                else:
                    patch = pointer(out, corner + j)
                    for s in range(n_spans):
                        term = load_span(atom, s * SPAN) * value
                        store(patch, runs[s], load_span(patch, runs[s]) + term)


@kernel
def add_activity(codes: Array, cell_bits: int, out: Array) -> None:
    """Add the magnitude of each code to its cell of ``out``."""
    n, groups, rows, columns, _ = codes.shape
    for line in range(n * groups * rows):
        cells = (line // rows * out.shape[2] + (line % rows >> cell_bits)) * out.shape[3]
        for j in range(columns):
            at = (cells + (j >> cell_bits)) * LANES
            code = load(codes, (line * columns + j) * LANES)
            store(out, at, load(out, at) + maximum(code, code * -1))
