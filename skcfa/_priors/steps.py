"""Steps of sparse coding on feature maps, forward and backward::

    h ← h + B · max(A · h - θ σ, 0)

Maps are ``(n, h, w, channels)``. Filters are 3 by 3, or one row for the maps of signals.
"""

from functools import cached_property
from typing import TypeAlias

import numpy as np

from skcfa._kernels import winograd
from skcfa._kernels.patches import patches_of
from skcfa._kernels.products import mix, outer
from skcfa._runtime.types import Array, Weights

#: What the forward pass leaves for the backward pass, which takes it from the end.
Tape: TypeAlias = list[Array]


def _row_patches(maps: Array, taps: int) -> Array:
    return patches_of(maps.shape[1:], (1, taps), (1, 1)).gather(maps)


class RowConvolution:
    """The counterpart of ``MapConvolution`` for signals, whose filters have one row."""

    def __init__(self, filters: Array) -> None:
        self._taps = filters.shape[1]
        self._matrix = filters.reshape(-1, filters.shape[3])

    def _run(self, maps: Array) -> Array:
        return mix(_row_patches(maps, self._taps), self._matrix).reshape(*maps.shape[:3], -1)

    def thresholded(
        self, maps: Array, thresholds: Array, levels: Array, out: Array | None = None
    ) -> Array:
        return np.asarray(np.maximum(self._run(maps) - thresholds * levels, 0, out=out))

    def added(self, maps: Array, base: Array, out: Array | None = None) -> Array:
        return np.asarray(np.add(self._run(maps), base, out=out))

    def masked(self, maps: Array, codes: Array) -> Array:
        return np.asarray(self._run(maps) * (codes > 0))


_Convolution: TypeAlias = RowConvolution | winograd.MapConvolution


def _convolution(filters: Array) -> _Convolution:
    return RowConvolution(filters) if len(filters) == 1 else winograd.MapConvolution(filters)


def _filter_gradient(maps: Array, by_output: Array, shape: tuple[int, ...]) -> Array:
    if shape[0] == 1:
        return outer(_row_patches(maps, shape[1]), by_output).reshape(shape)
    return winograd.filter_gradient(maps, by_output)


class Steps:
    """The steps of one scale s.

    The weights ``analysis{s}``, ``thresholds{s}`` and ``synthesis{s}`` have an entry for each step.
    """

    def __init__(self, weights: Weights, scale: int) -> None:
        self._names = [f"{kind}{scale}" for kind in ("analysis", "thresholds", "synthesis")]
        analysis, self._thresholds, synthesis = (weights[name] for name in self._names)
        self._filters = list(zip(analysis, synthesis, strict=True))
        self._layers = [(_convolution(a), _convolution(b)) for a, b in self._filters]
        #: The steps before a coarser scale is visited, and those after.
        self.down = range(len(analysis) // 2)
        self.up = range(len(analysis) // 2, len(analysis))

    @cached_property
    def _adjoints(self) -> list[list[_Convolution]]:
        return [[_convolution(f[::-1, ::-1].swapaxes(2, 3)) for f in fs] for fs in self._filters]

    def __call__(self, maps: Array, levels: Array, steps: range, tape: Tape | None) -> Array:
        """Take some steps. ``levels`` is σ at each position. Without a tape, it is in place."""
        codes = None  # Memory is used again where it can be: fresh pages are slow.
        for i in steps:
            analysis, synthesis = self._layers[i]
            codes = analysis.thresholded(maps, self._thresholds[i], levels, codes)
            if tape is None:
                maps = synthesis.added(codes, maps, maps)
            else:
                tape += [maps, codes, levels]
                maps = synthesis.added(codes, maps)
                codes = None
        return maps

    def backward(self, by_maps: Array, steps: range, tape: Tape, gradient: Weights) -> Array:
        """Add to the weights' ``gradient``, and return the gradient in the steps' input maps."""
        by_analysis, by_thresholds, by_synthesis = (gradient[name] for name in self._names)
        for i in reversed(steps):
            levels = tape.pop()
            codes = tape.pop()
            maps = tape.pop()
            analysis, synthesis = self._adjoints[i]
            by_synthesis[i] += _filter_gradient(codes, by_maps, by_synthesis[i].shape)
            by_codes = synthesis.masked(by_maps, codes)
            by_thresholds[i] -= levels.ravel() @ by_codes.reshape(levels.size, -1)
            by_analysis[i] += _filter_gradient(maps, by_codes, by_analysis[i].shape)
            by_maps = analysis.added(by_codes, by_maps)
        return by_maps


def random_matrix(rng: np.random.RandomState, *shape: int, inputs: int, gain: float = 1.0) -> Array:
    """Return random weights that multiply the size of ``inputs`` values by about ``gain``."""
    return np.asarray(gain / inputs**0.5 * rng.standard_normal(shape), np.float32)


def random_steps(
    scale: int, count: int, width: int, size: tuple[int, int], rng: np.random.RandomState
) -> Weights:
    """Return random weights for ``count`` steps of a scale, on ``width`` maps."""
    shape = (count, *size, width, width)
    inputs = size[0] * size[1] * width
    return {
        f"analysis{scale}": random_matrix(rng, *shape, inputs=inputs),
        f"synthesis{scale}": random_matrix(rng, *shape, inputs=inputs, gain=0.3),
        f"thresholds{scale}": np.full((count, width), 0.2, np.float32),
    }
