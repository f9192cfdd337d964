"""A deep convolutional sparse model, with its coding unrolled: the forward and backward passes.

Feature maps h lie at 1/2, 1/4 and 1/8 of the image's size, joined by strided convolutions. At each
scale, on the way down and again on the way up, a few steps analyse, threshold and synthesise::

    h ← h + B · max(A · h - θ σ, 0)

σ is the noise's standard deviation at that place. There is no bias, and the first filters sum to
zero, so the result follows the image's scale and offset exactly.

Of the weights, ``first`` and ``last`` are filters of 4 by 4 pixels, as ``(16, maps)``. ``down{s}``
and ``up{s}`` join scale s to the next.
"""

from collections.abc import Iterator

import numpy as np

from skcfa._kernels.patches import patches_of
from skcfa._kernels.products import mix, outer
from skcfa._priors.steps import Steps, Tape, random_matrix, random_steps
from skcfa._runtime.types import Array, Weights

SCALES = 3
#: The sides of an image must be multiples of this.
STRIDE = 2**SCALES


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


def _patches(images: Array, extend: bool) -> Array:
    """Return the 4 by 4 patches at every other pixel, as ``(n, h/2, w/2, 16)``."""
    layout = patches_of((*images.shape[1:], 1), (4, 4), (2, 2))
    patches = layout.cut(layout.pad(images[..., None], extend), layout.corners())
    return patches.reshape(len(images), *layout.grid, 16)


def _overlap_add(patches: Array) -> Array:
    """The adjoint of ``_patches``, with zeros past the edges."""
    n, h, w, _ = patches.shape
    return patches_of((2 * h, 2 * w, 1), (4, 4), (2, 2)).scatter(patches.reshape(n, -1, 16))[..., 0]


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


def _halve(levels: Array) -> Array:
    """Average each 2 by 2 positions."""
    pairs = levels[:, ::2] + levels[:, 1::2]
    return np.asarray((pairs[:, :, ::2] + pairs[:, :, 1::2]) / 4)


class Network:
    """The denoiser that some weights define, for ``(n, h, w)`` images."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self._first = weights["first"] - weights["first"].mean(axis=0)
        self._steps = [Steps(weights, s) for s in range(SCALES)]

    def __call__(self, images: Array, levels: Array, tape: Tape | None = None) -> Array:
        """Remove noise whose standard deviation at each pixel is ``levels``."""

        def keep(values: Array) -> Array:
            if tape is not None:
                tape.append(values)
            return values

        def visit(maps: Array, levels: Array, s: int) -> Array:
            levels = _halve(levels)
            steps = self._steps[s]
            maps = steps(maps, levels, steps.down, tape)
            if s + 1 < SCALES:
                folded = keep(_fold(maps))
                coarse = keep(visit(mix(folded, self.weights[f"down{s}"]), levels, s + 1))
                maps = _unfold(mix(coarse, self.weights[f"up{s}"].T), maps)
            return steps(maps, levels, steps.up, tape)

        patches = keep(_patches(images, extend=True))
        levels = np.broadcast_to(levels, images.shape)[..., None]
        maps = keep(visit(mix(patches, self._first), levels, 0))
        return images + _overlap_add(mix(maps, self.weights["last"].T))

    def codes(self, images: Array, levels: Array) -> Iterator[Array]:
        """Yield, for each scale, the thresholded maps of its last step on the way down."""
        maps = mix(_patches(images, extend=True), self._first)
        levels = levels[..., None]
        for s, steps in enumerate(self._steps):
            tape: Tape = []
            maps = mix(_fold(maps), self.weights[f"down{s - 1}"]) if s else maps
            levels = _halve(levels)
            maps = steps(maps, levels, steps.down, tape)
            yield tape[-2]

    def backward(self, tape: Tape, by_result: Array, gradient: Weights) -> None:
        """Add a loss's gradient in the weights to ``gradient``."""

        def visit(by_maps: Array, s: int) -> Array:
            steps = self._steps[s]
            by_maps = steps.backward(by_maps, steps.up, tape, gradient)
            if s + 1 < SCALES:
                by_folded = _fold(by_maps)
                gradient[f"up{s}"] += outer(by_folded, tape.pop())
                by_coarse = visit(mix(by_folded, self.weights[f"up{s}"]), s + 1)
                gradient[f"down{s}"] += outer(tape.pop(), by_coarse)
                by_maps = _unfold(mix(by_coarse, self.weights[f"down{s}"].T), by_maps)
            return steps.backward(by_maps, steps.down, tape, gradient)

        by_patches = _patches(by_result, extend=False)
        gradient["last"] += outer(by_patches, tape.pop())
        by_maps = visit(mix(by_patches, self.weights["last"]), 0)
        by_first = outer(tape.pop(), by_maps)
        gradient["first"] += by_first - by_first.mean(axis=0)
