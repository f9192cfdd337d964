"""Codes with at most k non-zeros, by hard thresholding pursuit (Foucart, 2011).

From the ℓ1 codes, the support is cut down to k in stages, and the values on it are fitted by least
squares after each. Smooth images spread their light over many small codes, so one cut would leave
holes; a refit hands the light of those that go to their neighbours.
"""

import numpy as np

from skcfa._kernels.convolution import Convolution
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint
from skcfa.sensing._krylov import conjugate_gradients

_STAGES = 8
_CG_STEPS = 6


def _largest(sizes: Array, counts: Array) -> Array:
    """Mark the greatest of each row's positive entries, and no more than its count."""
    marks = np.zeros(sizes.shape, bool)
    for mark, row, count in zip(marks, sizes, counts, strict=True):
        found = np.flatnonzero(row > 0)
        if len(found) > count:
            found = found[np.argpartition(-row[found], count)[:count]]
        mark[found] = True
    return marks


def _refit(convolution: Convolution, images: Array, values: Array, support: Array) -> Array:
    """Move the codes ``values`` towards the least-squares fit of the images on a ``support``."""
    places = np.flatnonzero(support)
    counts = support.sum(axis=1, keepdims=True)
    # Rows are padded to a power of two, so that an image's sums are rounded alike in any batch.
    used = np.arange(max(2 ** int(counts.max()).bit_length(), 128)) < counts
    codes = convolution.zeros(len(values))

    def pack(whole: Array) -> Array:
        packed = np.zeros(used.shape, whole.dtype)
        packed[used] = whole.take(places)
        return packed

    def synthesize(packed: Array) -> Array:
        codes.put(places, packed[used])
        return convolution.synthesize(codes)

    first = pack(values)
    pull = pack(convolution.analyze(images - synthesize(first)))
    step = conjugate_gradients(
        lambda x: pack(convolution.analyze(synthesize(x))), pull, _CG_STEPS, 1e-3
    )
    codes.put(places, (first + step)[used])
    return codes.reshape(values.shape)


def pursue(
    convolution: Convolution, images: Array, codes: Array, count: int, positive: bool, grow: bool
) -> Array:
    """Return codes with at most ``count`` non-zeros for each image.

    ``images`` are ``(n, channels, h, w)``, and ``codes`` their ℓ1 codes under ``convolution``, in
    its layout. With ``positive`` none is negative. Unless they may ``grow``, no non-zero is added.
    """
    shape = codes.shape
    values = codes.reshape(len(codes), -1)
    first = np.maximum(np.count_nonzero(values, axis=1), 1)

    def size(values: Array) -> Array:
        return values if positive else np.abs(values)

    for stage in range(1, _STAGES + 1):
        checkpoint()
        counts = np.rint(first * (count / first) ** (stage / _STAGES)).astype(int)
        support = _largest(size(values), counts)
        room = counts - support.sum(axis=1)
        if grow and room.any():
            left = images - convolution.synthesize(values.reshape(shape))
            pull = convolution.analyze(left).reshape(values.shape)
            support |= _largest(size(pull) * ~support, room)
        values = _refit(convolution, images, values, support)
        values = np.maximum(values, 0) if positive else values
    return values.reshape(shape)
