"""The paper's model, ``x = Σ filter * code``, with its coding unrolled: forward and backward.

A layer reads its input r in strided patches, takes a few ``Steps`` on those maps, and finds from
them a code for each filter at each pixel::

    h = steps(A * r);    z = soft(M h, θ σ);    result = Σ filter * z

Midway, an upper layer reads the first maps, and adds its own result to them. Those maps are the
layer's codes at the corner of each cell, to which M passes them as they are. So an upper filter
draws codes of the layer below, as in the paper. Its own codes lie one to a cell.

Inputs are ``(n, frames, h, w, channels)``. Each image's means are set aside and there is no bias,
so the result follows its exposure and its pedestal exactly.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skcfa._kernels.patches import Patches, Sides, patches_of
from skcfa._kernels.simd import LANES
from skcfa._priors.steps import Steps, Tape, Weights, outer, random_matrix, random_steps
from skcfa._runtime.types import Array

_STEPS = 2
_SPARSITY = 0.06  # The weight in the loss of the codes' ℓ1 norm for each pixel, over σ.
_SPACE = (1, 2, 3)


class _Geometry(NamedTuple):
    size: Sides  # Of a patch: all that the codes of one cell can reach.
    #: For each code of a cell and each value of a patch, an entry of the filters, counted from 1.
    entries: Array


@lru_cache(32)
def _geometry(shape: Sides, stride: Sides, phases: Sides) -> _Geometry:
    """Place filters, ``(banks, n_filters, depth, *sides)``, at each of a cell's ``phases``."""
    banks, count, depth, *sides = shape
    size = tuple(np.maximum(np.add(sides, phases) - 1, stride).tolist())
    numbers = np.moveaxis(np.arange(1, math.prod(shape) + 1).reshape(shape), 2, -1)
    entries = np.zeros((*phases, banks, count, *size, banks, depth), np.intp)
    for *phase, bank in np.ndindex(*phases, banks):
        window = (slice(start, start + side) for start, side in zip(phase, sides, strict=True))
        entries[(*phase, bank, slice(None), *window, bank)] = numbers[bank]
    return _Geometry(size, entries.reshape(-1, math.prod(size) * banks * depth))


def _geometry_of(shape: Sides, stride: Sides, layer: int) -> _Geometry:
    shape = shape if len(shape) == 6 else (*shape[:3], 1, *shape[3:])
    return _geometry(shape, (1, *stride), (1, 1, 1) if layer else (1, *stride))


def random_factors(
    shapes: Sequence[Sides], strides: Sequence[Sides], signals: bool, rng: np.random.RandomState
) -> Weights:
    """Return weights to start training from, for filters of these shapes in each layer."""
    weights: Weights = {}
    for layer, (shape, stride) in enumerate(zip(shapes, strides, strict=True)):
        codes, values = _geometry_of(shape, stride, layer).entries.shape
        pooled = shape[0] * shape[1]
        width = (-(-pooled // LANES) + 1) * LANES
        filters = random_matrix(rng, *shape, inputs=math.prod(shape[2:]), gain=0.3 if layer else 1)
        weights |= {
            f"reader{layer}": random_matrix(rng, values, width, inputs=values),
            f"coder{layer}": random_matrix(rng, width, codes, inputs=width, gain=0.25),
            f"thresholds of codes{layer}": np.full(pooled, 0.05, np.float32),
            f"filters{layer}": filters,
            **random_steps(layer, _STEPS, width, (1, 9) if signals else (3, 3), rng),
        }
    return weights


class _Layer:
    def __init__(self, weights: Weights, strides: Sequence[Sides], number: int) -> None:
        self._names = [
            f"{k}{number}" for k in ("reader", "coder", "thresholds of codes", "filters")
        ]
        self._analysis, self._coder, self._thresholds, filters = (weights[k] for k in self._names)
        self._stride, self._steps = (1, *strides[number]), Steps(weights, number)
        self._size, self._entries = _geometry_of(filters.shape, strides[number], number)
        self._atoms = np.append(filters.dtype.type(0), filters)[self._entries]
        self._pooled, self._bottom = len(self._thresholds), number == 0
        self._upper = _Layer(weights, strides, number + 1) if strides[number + 1 :] else None
        if self._upper:
            self._coder = self._coder.copy()
            self._coder[: self._pooled] = np.eye(self._pooled, len(self._atoms))

    def _patches(self, inputs: Array) -> Patches:
        return patches_of(inputs.shape[1:], self._size, self._stride)

    def __call__(self, inputs: Array, levels: Array, tape: Tape | None) -> Array:
        """``levels`` is ``(n, frames, h, w)``."""
        patches, steps, n = self._patches(inputs), self._steps, len(inputs)
        levels = np.ascontiguousarray(levels[..., :: self._stride[1], :: self._stride[2]])
        planes = levels.reshape(-1, *patches.grid[1:], 1)
        # BLAS gets an image at a time, so batches cannot matter.
        read = patches.gather(inputs)
        maps = steps(
            (read @ self._analysis).reshape(*planes.shape[:3], -1), planes, steps.down, tape
        )
        if self._upper:
            pooled = maps.reshape(*levels.shape, -1)[..., : self._pooled]
            pooled += self._upper(pooled, levels, tape)
        maps = steps(maps, planes, steps.up, tape).reshape(n, read.shape[1], -1)
        codes = maps @ self._coder
        limits = levels.reshape(n, -1, 1) * np.resize(np.abs(self._thresholds), len(self._atoms))
        codes -= np.minimum(np.maximum(codes, -limits), limits)
        if tape is not None:
            tape += [read, maps, codes, levels]
        return patches.scatter(codes @ self._atoms)

    def penalty(self, codes: Array, levels: Array, values: int) -> tuple[Array, Array]:
        """Return a weight for each cell and one for each code, whose product is a code's price.

        Only the first layer pays. A code counts at its filter's norm, which cannot then hide it.
        """
        prices = _SPARSITY * self._bottom / values / levels.reshape(len(codes), -1, 1)
        return prices, np.sqrt(np.einsum("kv,kv->k", self._atoms, self._atoms) + 1e-12)

    def backward(self, tape: Tape, by_result: Array, gradient: Weights) -> Array:
        """Return the gradient in the maps that were first read."""
        by_analysis, by_coder, by_thresholds, by_filters = (gradient[k] for k in self._names)
        levels, codes, maps, read = tape.pop(), tape.pop(), tape.pop(), tape.pop()
        by_patches, steps = self._patches(by_result).gather(by_result), self._steps
        (prices, norms), signs = self.penalty(codes, levels, by_result[0].size), np.sign(codes)
        by_atoms = (
            outer(codes, by_patches) + outer(signs * codes, prices) / norms[:, None] * self._atoms
        )
        by_filters += np.bincount(self._entries.ravel(), by_atoms.ravel())[1:].reshape(
            by_filters.shape
        )
        by_codes = by_patches @ self._atoms.T + signs * (prices * norms)
        signs *= by_codes
        by_limits = outer(levels[..., None], signs).reshape(-1, self._pooled).sum(axis=0)
        by_thresholds -= by_limits * np.sign(self._thresholds)
        by_codes *= codes != 0
        fixed = self._pooled if self._upper else 0
        by_coder[fixed:] += outer(maps, by_codes)[fixed:]
        by_maps = (by_codes @ self._coder.T).reshape(-1, *levels.shape[2:], maps.shape[2])
        by_maps = steps.backward(by_maps, steps.up, tape, gradient)
        if upper := self._upper:
            by_pooled = by_maps.reshape(*levels.shape, -1)[..., : self._pooled]
            by_read = upper.backward(tape, by_pooled, gradient) @ upper._analysis.T
            by_pooled += upper._patches(by_pooled).scatter(by_read)
        by_maps = steps.backward(by_maps, steps.down, tape, gradient).reshape(maps.shape)
        by_analysis += outer(read, by_maps)
        return by_maps


class Factors:
    """The denoiser that some weights define, with a stride, (down, across), for each layer used."""

    def __init__(self, weights: Weights, strides: Sequence[Sides]) -> None:
        self.weights, self._bottom = weights, _Layer(weights, strides, 0)

    def __call__(self, images: Array, levels: Array, tape: Tape | None = None) -> Array:
        """Remove noise whose deviation is ``levels``, which broadcasts to all but the channels."""
        means = images.mean(axis=_SPACE, keepdims=True)
        levels = np.broadcast_to(levels, images.shape[:4])
        return np.asarray(self._bottom(images - means, levels, tape) + means)

    def penalty(self, tape: Tape, values: int) -> float:
        """Return what the codes of a forward pass cost, for images of so many values."""
        prices, norms = self._bottom.penalty(tape[-2], tape[-1], values)
        return float(np.sum(prices * np.abs(tape[-2]) @ norms))

    def backward(self, tape: Tape, by_result: Array, gradient: Weights) -> None:
        """Add to ``gradient`` that of a loss, and of ``penalty``, in the weights."""
        self._bottom.backward(tape, by_result, gradient)
