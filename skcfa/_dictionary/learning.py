"""Learning filters from minibatches of images."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.coding import Coding, require_room
from skcfa._dictionary.stack import filter_dot, normalize
from skcfa._kernels.convolution import WHOLE_MAP, Convolution
from skcfa._kernels.volume import fold, per_filter, unroll
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.crops import crop_size, minibatch_size
from skcfa._runtime.geometry import blur, planar_shape, row_dot
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers

_CODING_STEPS = 20
_CG_STEPS = 4
_MOMENTUM = 0.6
_SHADING_BLUR = 0.15  # Over the filters' size.
_SHADING, _LEAST_KEPT = 2.0, 0.2  # Its most power, over the detail's; the least share that stays.
_CHECK_EVERY, _SPAN = 5, 10  # Updates between two checks of progress, and those that one judges.


def non_negative(filters: Array) -> Array:
    """Return the nearest filters with no negative entry. None is left empty."""
    clipped = np.maximum(filters, 0)
    return np.where(filter_dot(clipped, clipped) > 0, clipped, -filters)


def random_filters(shape: tuple[int, ...], rng: RandomState) -> Array:
    """Return smooth random filters that fade at their edges."""
    window = np.outer(*(np.hanning(side + 4)[2:-2] for side in shape[-2:]))
    noise = rng.standard_normal(shape)
    filters = (
        blur(0.3 * noise + noise.mean(axis=tuple(range(2, len(shape) - 2)), keepdims=True), 0.8)
        * window
    )
    return normalize(filters).astype(np.float32)


def choose_alpha(images: Array) -> float:
    """Return half the typical difference of neighbouring pixels, to two digits."""
    steps = [np.diff(images, axis=axis) for axis in (2, 3) if images.shape[axis] > 1]
    size = np.sqrt(np.mean([np.mean(step**2) for step in steps])) if steps else 0.0
    return float(f"{np.clip(size / 2, 1e-3, 0.2):.2g}")


def without_shading(images: Array, shape: tuple[int, ...]) -> Array:
    """Weaken what is too smooth for filters of a shape to tell apart, if it outweighs the rest.

    Filters that are learned on photographs as they are spend themselves on shading. Yet they must
    still span every channel's, so the more channels there are to a filter, the more of it stays.
    """
    shading = blur(images, _SHADING_BLUR * max(shape[-2:]))
    ratio = np.mean((images - shading) ** 2) / (np.mean(shading**2) + 1e-30)
    kept = min(max(math.sqrt(_SHADING * ratio), _LEAST_KEPT, shape[2] / shape[1]), 1)
    return images - (1 - kept) * shading


def newton_step(
    filters: Array,
    convolution: Convolution,
    codes: Array,
    residual: Array,
    positive: bool,
) -> Array:
    """Return the change of the filters, along their unit spheres, that best fits fixed codes."""
    gradient = fold(convolution.correlate(codes, residual), filters.shape)
    free = (filters > 0) | (gradient > 0) if positive else True
    # The multiplier of the norm constraint is the curvature that the sphere adds.
    bend = np.maximum(filter_dot(gradient, filters), 0)
    energy = np.einsum("ngijk,ngijk->gk", codes, codes)[None, :, None, None]
    diagonal = per_filter(convolution.unpack(energy), filters.shape) + bend + 1e-12

    def tangent(change: Array) -> Array:
        return np.asarray(free * (change - filters * filter_dot(change, filters)))

    step, left = np.zeros_like(filters), tangent(gradient)
    direction = left / diagonal
    size = np.sum(left * direction)
    for _ in range(_CG_STEPS):
        moved = Convolution(unroll(direction, residual.shape[1]), convolution.shape).synthesize(
            codes
        )
        curved = (
            tangent(fold(convolution.correlate(codes, moved), filters.shape)) + bend * direction
        )
        curvature = np.sum(direction * curved)
        if not (size > 1e-20 and curvature > 0):
            break
        step += size / curvature * direction
        left -= size / curvature * curved
        size, previous = np.sum(left**2 / diagonal), size
        direction = left / diagonal + size / previous * direction
    return np.asarray(step / np.maximum(np.sqrt(filter_dot(step, step)), 1))


def _worst_patch(residual: Array, shape: tuple[int, ...], rng: RandomState) -> Array:
    """Return a filter for each bank: the patch around one of the pixels explained worst."""
    energy = np.sum(residual.astype(np.float64) ** 2, axis=1) ** 2
    n, i, j = np.unravel_index(
        rng.choice(energy.size, p=(energy / energy.sum()).ravel()), energy.shape
    )
    banks, _, depth, *length, fh, fw = shape
    padded = np.pad(residual[n], [(0, 0), (fh // 2, fh // 2), (fw // 2, fw // 2)])
    frames = padded[:, i : i + fh, j : j + fw].reshape(-1, banks, depth, fh, fw)
    if not length:
        return np.asarray(frames[0])
    first = np.sum(frames**2, axis=(1, 2, 3, 4)).argmax() - length[0] // 2
    run: Array = frames.take(first + np.arange(length[0]), axis=0, mode="clip")
    return np.moveaxis(run, 0, 2)


def _recentre(filters: Array, velocity: Array) -> None:
    """Slide by a pixel each filter that presses on one edge and leaves the other empty.

    A shifted filter codes as well as a centred one, so one that has drifted half out of its
    window would stay there.
    """
    for index in np.ndindex(filters.shape[:2]):
        for axis in (-2, -1):
            profile = np.sum(
                filters[index].reshape(-1, *filters.shape[-2:]) ** 2, axis=(0, -3 - axis)
            )
            for shift, empty, full in ((1, profile[-1], profile[0]), (-1, profile[0], profile[-1])):
                if empty < 0.1 * full and full > 0.5 * profile.mean():
                    filters[index] = np.roll(filters[index], shift, axis)
                    velocity[index] = 0


class _Coded(NamedTuple):
    convolution: Convolution
    codes: Array
    residual: Array
    use: Array  # The ℓ1 norm of each filter's codes.
    objective: float  # Per image.


def code_briefly(filters: Array, images: Array, coding: Coding, workers: Workers) -> _Coded:
    """Code a minibatch, briefly."""
    copies, alpha = unroll(filters, images.shape[1]), coding.penalty.alpha
    codes, synthesis, *_ = replace(coding, max_iter=_CODING_STEPS, tol=0.0).over(
        workers, copies, images
    )
    convolution = Convolution(copies, images.shape[1:])
    activity = convolution.activity(codes, WHOLE_MAP)
    # Codes that were cut short are too large or small as a whole, and would mislead the step.
    cost = alpha * row_dot(activity, np.ones_like(activity))
    factors = (row_dot(images, synthesis) - cost) / (row_dot(synthesis, synthesis) + 1e-20)
    factors = np.clip(factors, 0.5, 2)[..., None, None] ** (coding.penalty.sparsity is None)
    codes *= factors[..., None]
    residual = images - factors * synthesis
    use = convolution.unpack(activity * factors[..., None]).sum(axis=(0, 3, 4))
    objective = float(np.sum(residual**2) / 2 + alpha * use.sum()) / len(images)
    return _Coded(convolution, codes, residual, per_filter(use, filters.shape), objective)


@dataclass
class FilterLearning:
    """Filters in the course of being learned."""

    filters: Array
    velocity: Array | None = None
    history: list[float] = field(default_factory=list)
    #: Whether the last minibatch held something, and yet all its codes were zero.
    all_codes_zero: bool = False

    def average(self, earlier: list[Array]) -> None:
        """Even out the minibatches' noise. A filter that was since slid or redrawn is left out."""
        alike = (old * (filter_dot(old, self.filters) > 0.9) for old in earlier)
        self.filters = normalize(sum(alike, self.filters))

    def update(self, images: Array, coding: Coding, trainer: "FilterTrainer") -> None:
        """Code a minibatch, and move the filters."""
        filters, count = self.filters, len(self.history)
        convolution, codes, residual, use, objective = code_briefly(
            filters, images, coding, trainer.workers
        )
        self.history.append(objective)
        self.all_codes_zero = bool((self.all_codes_zero or not count) and not use.any())
        velocity = newton_step(filters, convolution, codes, residual, trainer.positive_filters)
        if self.velocity is not None:
            velocity += _MOMENTUM * self.velocity
        # Later steps shrink, so that the filters average over more and more minibatches.
        moved = filters + velocity / (1 + (count / 50) ** 2) ** 0.5
        if count % 10 == 9 and count < 60:
            _recentre(moved, velocity)
        if count % 5 == 0 and count < 80 and residual.any():
            for bank, k, *_ in np.argwhere(use <= 1e-3 * use.mean()):
                patch = _worst_patch(residual, filters.shape, trainer.rng)[bank]
                if patch.any():
                    moved[bank, k], velocity[bank, k] = patch, 0
        self.filters, self.velocity = normalize(trainer.allowed(moved)), velocity


@dataclass(frozen=True)
class FilterTrainer:
    """Draws minibatches and updates filters on them."""

    coding: Coding
    batch_size: int | None
    workers: Workers
    rng: RandomState
    positive_filters: bool = False
    on_detail: bool = False  # Whether images first lose most of any strong shading.

    def target(self, images: Array, filters: Array) -> Array:
        """Return what filters of this size are to learn of some images."""
        return without_shading(images, filters.shape) if self.on_detail else images

    def allowed(self, filters: Array) -> Array:
        """Return the nearest filters that are allowed, but for their norm."""
        return non_negative(filters) if self.positive_filters else filters

    def train(
        self,
        learning: FilterLearning,
        samples: Samples,
        updates: int,
        *,
        once: bool = False,
    ) -> None:
        """Make at most so many ``updates``, or go about ``once`` through the data.

        It stops when the last ten have each lowered the objective by less than a share ``tol``.
        Minibatches differ by far more than that, so old and new filters code the same one.
        """
        filters, coding = learning.filters, self.coding
        shape = planar_shape(samples.typical_shape)
        size = crop_size(shape, filters.shape[-2:])
        frames = shape[0] // (len(filters) * filters.shape[2])
        count = self.batch_size or max(
            minibatch_size(size, math.prod(filters.shape[3:])) // frames, 2
        )
        require_room(unroll(filters, shape[0]), (shape[0], *size), min(count, len(samples)))
        pixels = np.mean([math.prod(planar_shape(s)[1:]) for s in samples.shapes])
        if once:
            updates = min(updates, math.ceil(len(samples) * pixels / (count * math.prod(size))))
        # Data with hardly more values than the filters have can teach them little.
        updates = min(updates, max(int(4 * len(samples) * pixels * shape[0] / filters.size), 5))
        if isinstance(sparsity := coding.penalty.sparsity, Integral):
            # A crop gets its share of a whole image's non-zeros.
            share = max(round(int(sparsity) * math.prod(size) / pixels), 1)
            coding = coding.with_penalty(sparsity=share)
        earlier: deque[Array] = deque(maxlen=_SPAN + 1)
        with one_blas_thread(), self.workers.bar("Learning filters", updates, "update") as advance:
            for done in range(updates):
                if check := done % _CHECK_EVERY == 0:  # η follows the filters, which move little.
                    coding = replace(
                        coding, eta=self.coding.eta_for(unroll(learning.filters, shape[0]))
                    )
                images = self.target(samples.crops(count, size, self.rng), filters)
                earlier.append(learning.filters)
                learning.update(images, coding, self)
                advance(1)
                if check and coding.tol and done > _SPAN:
                    before = code_briefly(earlier[0], images, coding, self.workers).objective
                    if before - learning.history[-1] < _SPAN * coding.tol * before:
                        learning.average(list(earlier)[-_CHECK_EVERY:])
                        break
