"""A deep convolutional sparse model, with its coding unrolled: the forward and backward passes.

Feature maps h lie at 1/2, 1/4 and 1/8 of the image's size, joined by strided convolutions. At each
scale, on the way down and again on the way up, a few steps analyse, threshold and synthesise::

    h ← h + B · max(A · h - θ σ, 0)

σ is the noise's standard deviation at that place. There is no bias, and the first filters sum to
zero, so the result follows the image's scale and offset exactly.
"""

from typing import TypeAlias

import numpy as np

from skcfa._convolution.simd import aligned_zeros
from skcfa._convolution.winograd import MapConvolution, filter_gradient
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array
from skcfa._runtime.workers import share

#: ``first`` and ``last`` are filters of 4 by 4 pixels, as ``(16, maps)``. ``down{s}`` and ``up{s}``
#: join scale s to the next. Each of ``analysis{s}``, ``thresholds{s}`` and ``synthesis{s}`` has an
#: entry for each step of scale s.
Weights: TypeAlias = dict[str, Array]
#: What the forward pass leaves for the backward pass, which takes it from the end.
Tape: TypeAlias = list[Array]

SCALES = 3
#: The sides of an image must be multiples of this.
STRIDE = 2**SCALES
_MARGIN = ((0, 0), (1, 1), (1, 1))
_PIECE = 512


def random_weights(
    maps: tuple[int, ...], steps: tuple[int, ...], rng: np.random.RandomState
) -> Weights:
    """Return weights to start training from, with a count of maps and of steps for each scale."""

    def draw(*shape: int, inputs: int, gain: float = 1.0) -> Array:
        return np.asarray(gain / inputs**0.5 * rng.standard_normal(shape), np.float32)

    weights = {
        "first": draw(16, maps[0], inputs=16),
        "last": draw(16, maps[0], inputs=16, gain=0.05),
    }
    for s, (count, n) in enumerate(zip(maps, steps, strict=True)):
        weights[f"analysis{s}"] = draw(n, 3, 3, count, count, inputs=9 * count)
        weights[f"synthesis{s}"] = draw(n, 3, 3, count, count, inputs=9 * count, gain=0.3)
        weights[f"thresholds{s}"] = np.full((n, count), 0.2, np.float32)
        if s + 1 < SCALES:
            weights[f"down{s}"] = draw(4 * count, maps[s + 1], inputs=4 * count)
            weights[f"up{s}"] = draw(4 * count, maps[s + 1], inputs=maps[s + 1], gain=0.3)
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


def _outer(left: Array, right: Array) -> Array:
    return left.reshape(-1, left.shape[3]).T @ right.reshape(-1, right.shape[3])


class Network:
    """The denoiser that some weights define, for ``(n, h, w)`` images."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self._memo = Memo()
        self._first = weights["first"] - weights["first"].mean(axis=0)
        self._names = [f"{kind}{s}" for kind in ("analysis", "synthesis") for s in range(SCALES)]
        self._layers = {name: list(map(MapConvolution, weights[name])) for name in self._names}

    def _adjoint_layers(self) -> dict[str, list[MapConvolution]]:
        return {n: list(map(MapConvolution.adjoint_of, self.weights[n])) for n in self._names}

    def _halves(self, scale: int) -> tuple[range, range]:
        """Return the steps on the way down, and those on the way up."""
        count = len(self.weights[f"thresholds{scale}"])
        return range(count // 2), range(count // 2, count)

    def __call__(self, images: Array, levels: Array, tape: Tape | None = None) -> Array:
        """Remove noise whose standard deviation at each pixel is ``levels``."""
        keep = (lambda _: None) if tape is None else tape.extend

        def code(maps: Array, levels: Array, s: int, steps: range) -> Array:
            codes = None  # Without a tape, memory is used again: fresh pages are slow.
            for i in steps:
                thresholds, analysis = (
                    self.weights[f"thresholds{s}"][i],
                    self._layers[f"analysis{s}"][i],
                )
                codes = analysis.thresholded(
                    maps, thresholds, levels, codes if tape is None else None
                )
                keep([maps, codes, levels])
                maps = self._layers[f"synthesis{s}"][i].added(
                    codes, maps, maps if tape is None else None
                )
            return maps

        def visit(maps: Array, levels: Array, s: int) -> Array:
            pairs = levels[:, ::2] + levels[:, 1::2]
            levels = (pairs[:, :, ::2] + pairs[:, :, 1::2]) / 4
            down, up = self._halves(s)
            maps = code(maps, levels, s, down)
            if s + 1 < SCALES:
                folded = _fold(maps)
                keep([folded])
                coarse = visit(_mix(folded, self.weights[f"down{s}"]), levels, s + 1)
                keep([coarse])
                maps = _unfold(_mix(coarse, self.weights[f"up{s}"].T), maps)
            return code(maps, levels, s, up)

        patches = _patches(np.pad(images, _MARGIN, "edge"))
        keep([patches])
        maps = visit(
            _mix(patches, self._first), np.broadcast_to(levels, images.shape)[..., None], 0
        )
        keep([maps])
        return images + _overlap_add(_mix(maps, self.weights["last"].T))[:, 1:-1, 1:-1]

    def backward(self, tape: Tape, by_result: Array, gradient: Weights) -> None:
        """Add a loss's gradient in the weights to ``gradient``."""
        adjoints = self._memo.get("adjoints", self._adjoint_layers)

        def code(by_maps: Array, s: int, steps: range) -> Array:
            for i in reversed(steps):
                levels, codes, maps = tape.pop(), tape.pop(), tape.pop()
                gradient[f"synthesis{s}"][i] += filter_gradient(codes, by_maps)
                by_codes = adjoints[f"synthesis{s}"][i].masked(by_maps, codes)
                gradient[f"thresholds{s}"][i] -= _outer(levels, by_codes)[0]
                gradient[f"analysis{s}"][i] += filter_gradient(maps, by_codes)
                by_maps = adjoints[f"analysis{s}"][i].added(by_codes, by_maps)
            return by_maps

        def visit(by_maps: Array, s: int) -> Array:
            down, up = self._halves(s)
            by_maps = code(by_maps, s, up)
            if s + 1 < SCALES:
                by_folded = _fold(by_maps)
                gradient[f"up{s}"] += _outer(by_folded, tape.pop())
                by_coarse = visit(_mix(by_folded, self.weights[f"up{s}"]), s + 1)
                gradient[f"down{s}"] += _outer(tape.pop(), by_coarse)
                by_maps = _unfold(_mix(by_coarse, self.weights[f"down{s}"].T), by_maps)
            return code(by_maps, s, down)

        by_patches = _patches(np.pad(by_result, _MARGIN))
        gradient["last"] += _outer(by_patches, tape.pop())
        by_maps = visit(_mix(by_patches, self.weights["last"]), 0)
        by_first = _outer(tape.pop(), by_maps)
        gradient["first"] += by_first - by_first.mean(axis=0)
