"""Codes with at most k non-zeros, by hard thresholding pursuit (Foucart, 2011).

From the ℓ1 codes, the support is cut down to k in stages, and the values on it are fitted by least
squares after each. Smooth images spread their light over many small codes, so one cut would leave
holes; a refit hands the light of those that go to their neighbours.
"""

from functools import partial

import numpy as np

from skcfa._convolution.operator import Convolution
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint
from skcfa.sensing._krylov import conjugate_gradients

_STAGES, _CG_STEPS = 8, 6


def _largest(sizes: Array, counts: Array) -> Array:
    """Mark the greatest of each row's positive entries, and no more than its count."""
    marks = np.zeros(sizes.shape, bool)
    for mark, row, count in zip(marks, sizes, counts, strict=True):
        found = np.flatnonzero(row > 0)
        mark[
            found if len(found) <= count else found[np.argpartition(-row[found], count)[:count]]
        ] = True
    return marks


def pursue(
    convolution: Convolution, images: Array, codes: Array, count: int, positive: bool, grow: bool
) -> Array:
    """Return codes with at most ``count`` non-zeros. Unless they may ``grow``, none is added."""
    shape, values = codes.shape, codes.reshape(len(codes), -1)
    first = np.maximum(np.count_nonzero(values, axis=1), 1)

    def draw(values: Array) -> Array:
        return convolution.synthesize(values.reshape(shape))

    def analyze(images: Array) -> Array:
        return convolution.analyze(images).reshape(len(images), -1)

    def gram(support: Array, values: Array) -> Array:
        return np.asarray(analyze(draw(values)) * support)

    def size(values: Array) -> Array:
        return values if positive else np.abs(values)

    for stage in range(1, _STAGES + 1):
        checkpoint()
        counts = np.rint(first * (count / first) ** (stage / _STAGES)).astype(int)
        support = _largest(size(values), counts)
        if grow and (room := counts - support.sum(axis=1)).any():
            support |= _largest(size(analyze(images - draw(values))) * ~support, room)
        values = values * support
        pull = analyze(images - draw(values)) * support
        values += conjugate_gradients(partial(gram, support), pull, _CG_STEPS, 1e-3)
        values = np.maximum(values, 0) if positive else values
    return values.reshape(shape)
