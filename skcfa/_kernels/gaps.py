"""Filling in missing values by least squares, under a whitening filter."""

from skcfa._kernels.simd import helper, kernel, pointer
from skcfa._runtime.types import Array

_SWEEPS = 12


@helper
def _descend(white: Array, live: Array, column: Array, taps: Array, i: int, j: int) -> None:
    """Take out of ``white`` its part along one direction: ``column`` times ``taps`` at a corner."""
    channels, h, w = white.shape
    kh, kw = taps.shape
    along = 0.0
    size = 1e-20
    for step in range(2):
        for line in range(channels * kh):
            c = line // kh
            a = line % kh
            values = pointer(white, (c * h + i + a) * w + j)
            heeded = pointer(live, (i + a) * w + j)
            row = pointer(taps, a * kw)
            factor = along / size
            for b in range(kw):
                weight = column[c] * row[b] * heeded[b]
                if step:
                    values[b] -= factor * weight
                else:
                    along += weight * values[b]
                    size += weight * weight


@kernel
def relax(white: Array, live: Array, columns: Array, taps: Array, missing: Array) -> None:
    """Move each missing value so that the innovations ``white`` are least, by Gauss and Seidel.

    A row of ``missing`` is a channel, a row and a column. Its value reaches the innovations as
    that channel's entry of ``columns`` times ``taps``. Only those that are ``live`` count.
    """
    for _ in range(_SWEEPS):
        for m in range(len(missing)):
            _descend(white, live, columns[missing[m, 0]], taps, missing[m, 1], missing[m, 2])
