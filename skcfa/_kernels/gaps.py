"""Missing values, predicted by least squares from the background that whitening knows."""

from skcfa._kernels.simd import helper, kernel
from skcfa._runtime.types import Array

_SWEEPS = 12


@helper
def _descend(white: Array, live: Array, column: Array, taps: Array, i: int, j: int) -> None:
    """Take out of ``white`` its part along one direction: ``column`` times ``taps`` at a corner."""
    along, size = 0.0, 1e-20
    for step in range(2):
        for a in range(taps.shape[0]):
            for b in range(taps.shape[1]):
                if live[i + a, j + b]:
                    for c in range(len(white)):
                        weight = column[c] * taps[a, b]
                        if step:
                            white[c, i + a, j + b] -= along / size * weight
                        else:
                            along += weight * white[c, i + a, j + b]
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
