"""A deep convolutional sparse model, with its coding unrolled: the forward and backward passes.

Feature maps h lie at 1/2, 1/4 and 1/8 of the image's size, joined by strided convolutions. At each
scale, on the way down and again on the way up, a few steps analyse, threshold and synthesise::

    h ← h + B · max(A · h - θ σ, 0)

σ is the noise's standard deviation at that place. There is no bias, and the first filters sum to
zero, so the result follows the image's scale and offset exactly.

Of the weights, ``first`` and ``last`` are filters of 4 by 4 pixels, as ``(16, maps)``. ``down{s}``
and ``up{s}`` join scale s to the next.
"""

import numpy as np

from skcfa._kernels.simd import aligned_zeros
from skcfa._priors.steps import Steps, Tape, Weights, outer, random_matrix, random_steps
from skcfa._runtime.types import Array
from skcfa._runtime.workers import share

SCALES = 3
#: The sides of an image must be multiples of this.
STRIDE = 2**SCALES
_MARGIN = ((0, 0), (1, 1), (1, 1))
_PIECE = 512


def random_weights(
    maps: tuple[int, ...], steps: tuple[int, ...], rng: np.random.RandomState
) -> Weights:
    """Return weights to start training from, with a count of maps and of steps for each scale."""
    weights = {
        "first": random_matrix(rng, 16, maps[0], inputs=16),
        "last": random_matrix(rng, 16, maps[0], inputs=16, gain=0.05),
    }
    for s, (count, n) in enumerate(zip(maps, steps, strict=True)):
        weights |= random_steps(s, n, count, (3, 3), rng)
        if s + 1 < SCALES:
            weights[f"down{s}"] = random_matrix(rng, 4 * count, maps[s + 1], inputs=4 * count)
            weights[f"up{s}"] = random_matrix(
                rng, 4 * count, maps[s + 1], inputs=maps[s + 1], gain=0.3
            )
    return weights


def _patches(padded: Array) -> Array:
    """Return the 4 by 4 patches at every other pixel, as ``(n, h/2, w/2, 16)``."""
    windows = np.lib.stride_tricks.sliding_window_view(padded, (4, 4), (1, 2))[:, ::2, ::2]
    return windows.reshape(*windows.shape[:3], 16)


def _overlap_add(patches: Array) -> Array:
    """The adjoint of ``_patches``."""
    n, h, w, _ = patches.shape
    padded = np.zeros((n, 2 * h + 2, 2 * w + 2), patches.dtype)
    for a, b in np.ndindex(4, 4):
        padded[:, a : a + 2 * h : 2, b : b + 2 * w : 2] += patches[..., 4 * a + b]
    return padded


def _fold(maps: Array) -> Array:
    """Gather each 2 by 2 positions into one, with four times the channels."""
    n, h, w, depth = maps.shape
    return maps.reshape(n, h // 2, 2, w // 2, -1).swapaxes(2, 3).reshape(n, h // 2, -1, 4 * depth)


def _unfold(maps: Array, base: Array) -> Array:
    """Undo ``_fold``, adding to ``base`` in place."""
    n, h, w, _ = maps.shape
    total = base.reshape(n, h, 2, w, -1)
    total += maps.reshape(n, h, w, 2, -1).swapaxes(2, 3)
    return total.reshape(base.shape)


def _mix(maps: Array, matrix: Array) -> Array:
    """Multiply each position's channels. BLAS gets fixed pieces, so batches cannot matter."""
    rows = maps.reshape(len(maps), -1, len(matrix))
    mixed = aligned_zeros((*rows.shape[:2], matrix.shape[1]), matrix.dtype, clear=False)

    def fill(start: int, stop: int) -> None:
        for first in range(start * _PIECE, stop * _PIECE, _PIECE):
            piece = np.s_[:, first : first + _PIECE]
            np.matmul(rows[piece], matrix, out=mixed[piece])

    share(fill, -(-rows.shape[1] // _PIECE))
    return mixed.reshape(*maps.shape[:3], -1)


class Network:
    """The denoiser that some weights define, for ``(n, h, w)`` images."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self._first = weights["first"] - weights["first"].mean(axis=0)
        self._steps = [Steps(weights, s) for s in range(SCALES)]

    def __call__(self, images: Array, levels: Array, tape: Tape | None = None) -> Array:
        """Remove noise whose standard deviation at each pixel is ``levels``."""
        keep = (lambda _: None) if tape is None else tape.append

        def visit(maps: Array, levels: Array, s: int) -> Array:
            pairs, steps = levels[:, ::2] + levels[:, 1::2], self._steps[s]
            levels = (pairs[:, :, ::2] + pairs[:, :, 1::2]) / 4
            maps = steps(maps, levels, steps.down, tape)
            if s + 1 < SCALES:
                keep(folded := _fold(maps))
                keep(coarse := visit(_mix(folded, self.weights[f"down{s}"]), levels, s + 1))
                maps = _unfold(_mix(coarse, self.weights[f"up{s}"].T), maps)
            return steps(maps, levels, steps.up, tape)

        keep(patches := _patches(np.pad(images, _MARGIN, "edge")))
        levels = np.broadcast_to(levels, images.shape)[..., None]
        keep(maps := visit(_mix(patches, self._first), levels, 0))
        return images + _overlap_add(_mix(maps, self.weights["last"].T))[:, 1:-1, 1:-1]

    def backward(self, tape: Tape, by_result: Array, gradient: Weights) -> None:
        """Add a loss's gradient in the weights to ``gradient``."""

        def visit(by_maps: Array, s: int) -> Array:
            steps = self._steps[s]
            by_maps = steps.backward(by_maps, steps.up, tape, gradient)
            if s + 1 < SCALES:
                by_folded = _fold(by_maps)
                gradient[f"up{s}"] += outer(by_folded, tape.pop())
                by_coarse = visit(_mix(by_folded, self.weights[f"up{s}"]), s + 1)
                gradient[f"down{s}"] += outer(tape.pop(), by_coarse)
                by_maps = _unfold(_mix(by_coarse, self.weights[f"down{s}"].T), by_maps)
            return steps.backward(by_maps, steps.down, tape, gradient)

        by_patches = _patches(np.pad(by_result, _MARGIN))
        gradient["last"] += outer(by_patches, tape.pop())
        by_maps = visit(_mix(by_patches, self.weights["last"]), 0)
        by_first = outer(tape.pop(), by_maps)
        gradient["first"] += by_first - by_first.mean(axis=0)
