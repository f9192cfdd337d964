"""Compiled loops over codes. ``Convolution`` prepares their arguments.

Codes are ``(n, groups, rows, columns, LANES)``: a group is ``LANES`` filters side by side. Each
image is copied onto a zero *canvas*, on which the code at ``(i, j)`` covers the patch whose corner
is ``(i, j)``. No result depends on the other images of a batch, not even in its last bit.
"""

from typing import NamedTuple

import numpy as np

from skcfa._convolution.simd import (
    LANES,
    SPAN,
    TILE,
    Vector,
    item,
    kernel,
    load,
    load_span,
    lowest_bit,
    maximum,
    minimum,
    nonzero_lanes,
    store,
    tile_product,
    where_positive,
)
from skcfa._runtime.types import Array

# Over-relaxation shrinks a dead code geometrically; cut it off before it turns denormal and slow.
_NEGLIGIBLE = 1e-20


class Layout(NamedTuple):
    """Where images and patches lie on the canvas; offsets are flat."""

    canvas: tuple[int, int, int]
    top: int
    left: int
    filter_rows: int
    taps: Array  # Offset of each pixel of a patch, row after row.
    spans: Array  # Offset of each run of SPAN pixels of a patch.
    origins: Array  # Offset of the first channel that each group sees.


@kernel
def _paste(image: Array, canvas: Array, layout: Layout) -> None:
    for c in range(image.shape[0]):
        for i in range(image.shape[1]):
            source, target = image[c, i], canvas[c, layout.top + i, layout.left :]
            for j in range(len(source)):
                target[j] = source[j]


@kernel
def _cut(canvas: Array, image: Array, layout: Layout) -> None:
    """Copy the image off the canvas, and wipe the canvas."""
    for c in range(image.shape[0]):
        for i in range(image.shape[1]):
            source, target = canvas[c, layout.top + i, layout.left :], image[c, i]
            for j in range(len(target)):
                target[j] = source[j]
    canvas.fill(0)


@kernel
def _respond(
    row: Array, canvas: Array, weights: Array, layout: Layout, group: int, i: int, height: int
) -> None:
    """Fill ``row``, ``(tiles, TILE, LANES)``, with one group's responses along code row ``i``."""
    per_row = len(layout.taps) // layout.filter_rows
    # The filter rows that miss the image meet only zeros.
    first = max(layout.top - i, 0) * per_row
    last = min(layout.top + height - i, layout.filter_rows) * per_row
    start = layout.origins[group] + i * canvas.shape[2]
    for tile in range(len(row)):
        tile_product(row[tile], canvas, start + tile * TILE, layout.taps, weights, first, last)


@kernel
def _find(codes: Array, start: int, columns: int, found: Array) -> int:
    """List the non-zeros in one row of codes, as offsets from ``start``, and count them."""
    count = 0
    for j in range(0, columns, 4):
        bits = 0  # Four positions to a word: fewer branches to mispredict.
        for k in range(min(4, columns - j)):
            bits |= nonzero_lanes(load(codes, start + (j + k) * LANES)) << (k * LANES)
        while bits:
            found[count] = j * LANES + lowest_bit(bits)
            count += 1
            bits &= bits - 1
    return count


@kernel
def _add_atoms(
    codes: Array, start: int, found: Array, atoms: Array, spans: Array, canvas: Array, corner: int
) -> None:
    """Add a scaled filter to the canvas for each non-zero found."""
    for entry in found:
        value = item(codes, start + entry)
        source, target = (entry % LANES) * len(spans) * SPAN, corner + entry // LANES
        for s in range(len(spans)):
            at = target + item(spans, s)
            store(canvas, at, load_span(canvas, at) + load_span(atoms, source + s * SPAN) * value)


@kernel
def _scratch(codes: Array, layout: Layout) -> tuple[Array, Array, Array]:
    """Return a canvas, a row of responses, and room for a row's list of non-zeros."""
    tiles = (codes.shape[3] + TILE - 1) // TILE
    return (
        np.zeros(layout.canvas, codes.dtype),
        np.zeros((tiles, TILE, LANES), codes.dtype),
        np.zeros(codes.shape[3] * LANES, np.intp),
    )


@kernel
def _magnitude(vector: Vector) -> Vector:
    return maximum(vector, 0 - vector)


@kernel
def analyze(images: Array, weights: Array, layout: Layout, out: Array) -> None:
    """Set ``out = Tᵀ images``."""
    n, groups, rows, columns, _ = out.shape
    canvas, row, _ = _scratch(out, layout)
    for m in range(n):
        _paste(images[m], canvas, layout)
        for g in range(groups):
            for i in range(rows):
                _respond(row, canvas, weights[g], layout, g, i, images.shape[2])
                target = out[m, g, i]
                for j in range(columns):
                    store(target, j * LANES, load(row, j * LANES))


@kernel
def synthesize(codes: Array, atoms: Array, layout: Layout, out: Array) -> None:
    """Set ``out = T codes``, visiting only the non-zeros."""
    n, groups, rows, columns, _ = codes.shape
    canvas, _, found = _scratch(codes, layout)
    for m in range(n):
        for g in range(groups):
            for i in range(rows):
                start = ((m * groups + g) * rows + i) * columns * LANES
                count = _find(codes, start, columns, found)
                corner = layout.origins[g] + i * canvas.shape[2]
                _add_atoms(codes, start, found[:count], atoms[g], layout.spans, canvas, corner)
        _cut(canvas, out[m], layout)


@kernel
def correlate(codes: Array, images: Array, layout: Layout, out: Array) -> None:
    """Add the gradient of ⟨images, T codes⟩ in the filters to ``out``, laid out as atoms."""
    n, groups, rows, columns, _ = codes.shape
    canvas, _, found = _scratch(codes, layout)
    spans = layout.spans
    for m in range(n):
        _paste(images[m], canvas, layout)
        for g in range(groups):
            for i in range(rows):
                start = ((m * groups + g) * rows + i) * columns * LANES
                corner = layout.origins[g] + i * canvas.shape[2]
                for entry in found[: _find(codes, start, columns, found)]:
                    value = item(codes, start + entry)
                    target = (g * LANES + entry % LANES) * len(spans) * SPAN
                    for s in range(len(spans)):
                        pixels = load_span(canvas, corner + entry // LANES + item(spans, s))
                        at = target + s * SPAN
                        store(out, at, load_span(out, at) + pixels * value)


@kernel
def shrink(
    codes: Array,
    images: Array,
    weights: Array,
    atoms: Array,
    layout: Layout,
    thresholds: Array,
    cell_bits: int,
    step: float,
    relaxation: float,
    positive: bool,
    out: Array,
) -> None:
    """Take ``new = soft(codes + step · Tᵀ images)``, relax ``codes`` to it; set ``out = T new``.

    Analysis, threshold and synthesis go a row at a time, while it is in the first-level cache.
    ``thresholds`` is laid out like the codes, with one entry per square cell of ``2 ** cell_bits``
    positions a side, and with one image if all share it.
    """
    n, groups, rows, columns, _ = codes.shape
    canvas, row, found = _scratch(codes, layout)
    synthesis = np.zeros(layout.canvas, codes.dtype)
    below = -1e30 if positive else -1.0
    for m in range(n):
        _paste(images[m], canvas, layout)
        for g in range(groups):
            for i in range(rows):
                _respond(row, canvas, weights[g], layout, g, i, images.shape[2])
                state, limits = codes[m, g, i], thresholds[m % len(thresholds), g, i >> cell_bits]
                for j in range(columns):
                    old, limit = load(state, j * LANES), load(limits, (j >> cell_bits) * LANES)
                    moved = old + load(row, j * LANES) * step
                    new = moved - minimum(maximum(moved, (limit + _NEGLIGIBLE) * below), limit)
                    store(row, j * LANES, new)
                    kept = where_positive(old, _magnitude(old) - _NEGLIGIBLE)
                    store(state, j * LANES, new + (new - kept) * (relaxation - 1))
                count = _find(row, 0, columns, found) if len(out) else 0
                corner = layout.origins[g] + i * canvas.shape[2]
                _add_atoms(row, 0, found[:count], atoms[g], layout.spans, synthesis, corner)
        if len(out):
            _cut(synthesis, out[m], layout)


@kernel
def add_activity(codes: Array, cell_bits: int, out: Array) -> None:
    """Add the magnitude of each code to its cell of ``out``."""
    n, groups, rows, columns, _ = codes.shape
    for m in range(n):
        for g in range(groups):
            for i in range(rows):
                source, cells = codes[m, g, i], out[m, g, i >> cell_bits]
                for j in range(columns):
                    cell = (j >> cell_bits) * LANES
                    store(cells, cell, load(cells, cell) + _magnitude(load(source, j * LANES)))


@kernel
def blur_cells(cells: Array, out: Array) -> None:
    """Add to ``out`` the cells blurred by [¼, ½, ¼] along both axes; it is its own adjoint."""
    n, groups, rows, columns, _ = cells.shape
    for m in range(n):
        for g in range(groups):
            for i in range(rows):
                target = out[m, g, i]
                for near in range(max(i - 1, 0), min(i + 2, rows)):
                    source, weight = cells[m, g, near], 0.125 if near == i else 0.0625
                    for j in range(columns):
                        total = load(source, j * LANES) * 2
                        if j > 0:
                            total = total + load(source, (j - 1) * LANES)
                        if j + 1 < columns:
                            total = total + load(source, (j + 1) * LANES)
                        store(target, j * LANES, load(target, j * LANES) + total * weight)
