"""The paper's model, ``x = Σ filter * code``, with its coding unrolled: forward and backward.

The input r is analysed in strided patches. A few ``Steps`` on those maps give a code for each
filter at each pixel, from which the filters synthesise the result::

    h = steps(A * r);    z = soft(M h, θ σ);    result = Σ filter * z

Inputs are ``(n, frames, h, w, channels)``. Each image's means are set aside and there is no bias,
so the result follows the image's scale and offset exactly.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skcfa._kernels.patches import Patches, Sides, patches_of
from skcfa._kernels.products import mix, outer
from skcfa._kernels.shrinkage import shrink, shrink_backward
from skcfa._kernels.simd import LANES, plain
from skcfa._priors.steps import Steps, Tape, random_steps
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array, Weights

_STEPS = 2
_BYTES_PER_PAIR = 2500  # For each pair of maps: filters, gradients and their transforms.
_FIRST_STEP = 0.25  # ISTA's step size, times the greatest eigenvalue of the filters' Gram matrix.
_NAMES = ("reader0", "coder0", "thresholds of codes0", "filters0")  # A, M, θ and the filters.


class Placement(NamedTuple):
    """Where the filters lie in a patch, for each code of one cell."""

    size: Sides  # The size of a patch, which covers all that one cell's codes can reach.
    #: For each code of a cell and each value of a patch, an entry of the filters, counted from 1.
    entries: Array

    def atoms(self, filters: Array) -> Array:
        """Return the patch that each code synthesises."""
        return np.append(filters.dtype.type(0), filters).take(self.entries)


@lru_cache(4)
def place(shape: Sides, stride: Sides, phases: Sides) -> Placement:
    """Place filters, ``(banks, n_filters, depth, *sides)``, at each of a cell's ``phases``."""
    shape = shape if len(shape) == 6 else (*shape[:3], 1, *shape[3:])
    banks, count, depth, *sides = shape
    size = tuple(np.maximum(np.add(sides, phases) - 1, stride).tolist())
    numbers = np.moveaxis(np.arange(1, math.prod(shape) + 1).reshape(shape), 2, -1)
    entries = np.zeros((*phases, banks, count, *size, banks, depth), np.intp)
    for *phase, bank in np.ndindex(*phases, banks):
        window = (slice(start, start + side) for start, side in zip(phase, sides, strict=True))
        entries[(*phase, bank, slice(None), *window, bank)] = numbers[bank]
    return Placement(size, entries.reshape(-1, math.prod(size) * banks * depth))


def first_weights(filters: Array, stride: Sides, rng: np.random.RandomState) -> Weights:
    """Return weights to start training from, around some synthesis filters of norm 1.

    The maps span what the filters synthesise most of, and the codes are the filters' responses:
    the first step of ISTA.
    """
    maps = filters.shape[0] * filters.shape[1]
    width = (-(-maps // LANES) + 1) * LANES
    require_memory(_BYTES_PER_PAIR * width**2, "Training the factor model", "Lower n_filters.")
    atoms = place(filters.shape, (1, *stride), (1, *stride)).atoms(filters).astype(np.float64)
    _, sizes, axes = np.linalg.svd(atoms, full_matrices=False)
    analysis = axes[:width].T @ np.linalg.qr(rng.standard_normal((width, width)))[0][: len(axes)]
    coder = _FIRST_STEP / sizes[0] ** 2 * analysis.T @ atoms.T
    weights = (w.astype(np.float32) for w in (analysis, coder, np.full(maps, 0.05), filters))
    steps = random_steps(0, _STEPS, width, (3, 3) if stride[0] > 1 else (1, 9), rng)
    return dict(zip(_NAMES, weights, strict=True)) | steps


class Factors:
    """The denoiser that some weights define, with cells of ``stride`` pixels, (down, across)."""

    def __init__(self, weights: Weights, stride: Sides) -> None:
        self.weights = weights
        self._stride = (1, *stride)
        self._steps = Steps(weights, 0)
        self._analysis, self._coder, self._thresholds, filters = (weights[k] for k in _NAMES)
        self._placement = place(filters.shape, self._stride, self._stride)
        self._atoms = self._placement.atoms(filters)
        self._limits = np.tile(np.abs(self._thresholds), math.prod(stride))

    def _patches(self, images: Array) -> Patches:
        return patches_of(images.shape[1:], self._placement.size, self._stride)

    def __call__(self, images: Array, levels: Array, tape: Tape | None = None) -> Array:
        """Remove noise of standard deviation ``levels``, which has no axis for the channels."""
        patches = self._patches(images)
        steps = self._steps
        n = len(images)
        means = images.mean(axis=(1, 2, 3), keepdims=True)
        levels = np.broadcast_to(levels, images.shape[:4])
        levels = plain(levels[..., :: self._stride[1], :: self._stride[2]], self._atoms.dtype)
        levels = levels.reshape(-1, *patches.grid[1:], 1)
        read = patches.gather(images - means)
        maps = mix(read, self._analysis).reshape(*levels.shape[:3], -1)
        maps = steps(maps, levels, range(_STEPS), tape).reshape(n, read.shape[1], -1)
        codes = mix(maps, self._coder)
        shrink(codes.reshape(levels.size, -1), levels.ravel(), self._limits)
        if tape is not None:
            tape += [read, maps, codes, levels]
        return np.asarray(patches.scatter(mix(codes, self._atoms)) + means)

    def backward(self, tape: Tape, by_result: Array, gradient: Weights) -> None:
        """Add a loss's gradient in the weights to ``gradient``."""
        levels = tape.pop()
        codes = tape.pop()
        maps = tape.pop()
        read = tape.pop()
        by_patches = self._patches(by_result).gather(by_result).reshape(levels.size, -1)
        codes = codes.reshape(levels.size, -1)
        by_codes = mix(by_patches, self._atoms.T)
        by_limits = np.zeros_like(self._limits)
        shrink_backward(codes, levels.ravel(), by_codes, by_limits)
        by_atoms = outer(codes, by_patches)
        by_filters = np.bincount(self._placement.entries.ravel(), by_atoms.ravel())[1:]
        by_maps = mix(by_codes, self._coder.T).reshape(*levels.shape[:3], -1)
        by_maps = self._steps.backward(by_maps, range(_STEPS), tape, gradient)
        by_thresholds = by_limits.reshape(-1, len(self._thresholds)).sum(axis=0)
        slopes = (
            outer(read, by_maps),
            outer(maps, by_codes),
            by_thresholds * np.sign(self._thresholds),
            by_filters.reshape(gradient["filters0"].shape),
        )
        for name, slope in zip(_NAMES, slopes, strict=True):
            gradient[name] += slope
