"""The soft threshold of an unrolled coder, forward and backward, in place.

Codes are ``(cells, count)``. The one at ``(p, k)`` shrinks by ``levels[p] · thresholds[k]``.
"""

from skcfa._kernels.simd import kernel, pointer
from skcfa._runtime.types import Array


@kernel
def shrink(codes: Array, levels: Array, thresholds: Array) -> None:
    """Move each code towards zero."""
    cells, count = codes.shape
    for p in range(cells):
        row = pointer(codes, p * count)
        level = levels[p]
        for k in range(count):
            limit = level * thresholds[k]
            row[k] -= min(max(row[k], -limit), limit)


@kernel
def shrink_backward(codes: Array, levels: Array, by_codes: Array, by_thresholds: Array) -> None:
    """Carry ``by_codes`` back through ``shrink``, given its result. Add to ``by_thresholds``."""
    cells, count = codes.shape
    zero = codes.dtype.type(0)
    for p in range(cells):
        row = pointer(codes, p * count)
        by_row = pointer(by_codes, p * count)
        level = levels[p]
        for k in range(count):
            slope = by_row[k] if row[k] != 0 else zero
            by_row[k] = slope
            by_thresholds[k] -= level * (slope if row[k] > 0 else -slope)
