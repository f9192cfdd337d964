"""Learning filters from minibatches: brief sparse coding, then a Newton step with momentum."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.admm import Coded
from skcfa._dictionary.clean_step import choose_eta
from skcfa._dictionary.coding import Eta, require_room, sparse_code, split_work
from skcfa._dictionary.filters import filter_dot, non_negative, normalize
from skcfa._inputs.batch import Batch
from skcfa._inputs.crops import crop_size, minibatch_size
from skcfa._kernels.convolution import WHOLE_MAP, Convolution
from skcfa._kernels.volume import fold, per_filter, unroll
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.geometry import blur, planar_shape, row_dot
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers

_CODING_STEPS = 20
_CG_STEPS = 4
_MOMENTUM = 0.6
_SHADING_BLUR = 0.15  # The blur that parts shading from detail, as a share of the filters' size.
_SHADING = 2.0  # The most power that shading may keep, over the power of the detail.
_LEAST_KEPT = 0.2  # The least share of the shading that is kept.
_CHECK_EVERY = 5  # Updates between two checks for early stopping.
_SPAN = 10  # The number of updates whose progress a check judges.


def choose_alpha(images: Array) -> float:
    """Return half the typical difference of neighbouring pixels, to two digits."""
    steps = [np.diff(images, axis=axis) for axis in (2, 3) if images.shape[axis] > 1]
    size = np.sqrt(np.mean([np.mean(step**2) for step in steps])) if steps else 0.0
    return float(f"{np.clip(size / 2, 1e-3, 0.2):.2g}")


def without_shading(images: Array, shape: tuple[int, ...]) -> Array:
    """Weaken the smooth shading in images, if it outweighs their detail.

    Filters of this ``shape`` that are learned on raw photographs would mostly model shading. They
    must still be able to express each channel's shading, so more is kept the more channels there
    are for each filter.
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
    """Return the change of the filters, along their unit spheres, that best fits fixed codes.

    ``convolution`` synthesises with ``filters``, ``codes`` are in its layout, and ``residual`` is
    what they leave of the images. With ``positive``, entries that are zero may only rise.
    """
    gradient = fold(convolution.correlate(codes, residual), filters.shape)
    free = (filters > 0) | (gradient > 0) if positive else True
    # The multiplier of the norm constraint is the curvature that the sphere adds.
    bend = np.maximum(filter_dot(gradient, filters), 0)
    energy = np.einsum("ngijk,ngijk->gk", codes, codes)[None, :, None, None]
    diagonal = per_filter(convolution.unpack(energy), filters.shape) + bend + 1e-12

    def tangent(change: Array) -> Array:
        return np.asarray(free * (change - filters * filter_dot(change, filters)))

    step = np.zeros_like(filters)
    left = tangent(gradient)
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


class CodedMinibatch(NamedTuple):
    """What an update of the filters needs to know about a minibatch."""

    convolution: Convolution
    codes: Array
    residual: Array
    #: The ℓ1 norm of each filter's codes.
    use: Array
    #: The objective per image.
    objective: float


@dataclass
class LearningState:
    """Filters in the course of being learned."""

    filters: Array
    #: The last step, for momentum.
    velocity: Array | None = None
    #: The objective at each update so far.
    history: list[float] = field(default_factory=list)
    #: Whether every code has been zero in every update so far.
    all_codes_zero: bool = False


@dataclass(frozen=True)
class FilterTrainer:
    """The algorithm that learns filters, with its settings."""

    workers: Workers
    rng: RandomState
    # These five are as in ``sparse_code``.
    alpha: float
    positive: bool = False
    sparsity: float | None = None
    alpha_is_floor: bool = False
    eta: Eta | None = None
    #: Learning stops when updates lower the objective by less than this share, on average over ten.
    tol: float = 0.0
    #: The number of crops in a minibatch. By default it follows their size.
    batch_size: int | None = None
    positive_filters: bool = False
    #: Whether the images first lose most of any strong shading.
    on_detail: bool = False

    def cache_key(self) -> "FilterTrainer":
        """Return the trainer without the settings that do not affect its results."""
        return replace(self, workers=Workers())

    def target(self, images: Array, filters: Array) -> Array:
        """Return the part of some images that these filters are to learn."""
        return without_shading(images, filters.shape) if self.on_detail else images

    def project(self, filters: Array) -> Array:
        """Return the nearest filters of norm 1 that satisfy ``positive_filters``."""
        return normalize(non_negative(filters) if self.positive_filters else filters)

    def coder(self, filters: Array, max_iter: int) -> Callable[..., Coded]:
        """Return ``sparse_code`` with these filters, for exactly ``max_iter`` iterations."""
        return partial(
            sparse_code,
            filters=filters,
            alpha=self.alpha,
            positive=self.positive,
            sparsity=self.sparsity,
            alpha_is_floor=self.alpha_is_floor,
            eta=self.eta,
            max_iter=max_iter,
            memo=Memo(),
        )

    def code(self, images: Array, filters: Array, max_iter: int) -> Coded:
        """Run ``coder`` on images, in parallel."""
        parts = split_work(self.workers, len(images), filters, images.shape[1:])
        results = self.workers.map(self.coder(filters, max_iter), parts, lambda i: (images[i],))
        return Coded(*map(np.concatenate, zip(*results, strict=True)))

    def code_minibatch(self, images: Array, filters: Array) -> CodedMinibatch:
        """Code a minibatch roughly, and rescale each image's codes to lower the objective."""
        copies = unroll(filters, images.shape[1])
        codes, synthesis, _ = self.code(images, copies, _CODING_STEPS)
        convolution = Convolution(copies, images.shape[1:])
        activity = convolution.activity(codes, WHOLE_MAP)
        # Unconverged codes are too large or too small as a whole, which would mislead the step.
        cost = self.alpha * row_dot(activity, np.ones_like(activity))
        factors = (row_dot(images, synthesis) - cost) / (row_dot(synthesis, synthesis) + 1e-20)
        factors = np.clip(factors, 0.5, 2) if self.sparsity is None else np.ones_like(factors)
        factors = factors[..., None, None]
        codes *= factors[..., None]
        residual = images - factors * synthesis
        use = convolution.unpack(activity * factors[..., None]).sum(axis=(0, 3, 4))
        objective = float(np.sum(residual**2) / 2 + self.alpha * use.sum()) / len(images)
        return CodedMinibatch(
            convolution, codes, residual, per_filter(use, filters.shape), objective
        )

    def train(
        self, state: LearningState, batch: Batch, n_updates: int, *, one_pass: bool = False
    ) -> None:
        """Update ``state`` up to ``n_updates`` times or, with ``one_pass``, for an epoch."""
        filters = state.filters
        shape = planar_shape(batch.typical_shape)
        size = crop_size(shape, filters.shape[-2:])
        frames = shape[0] // (len(filters) * filters.shape[2])
        usual_count = minibatch_size(size, math.prod(filters.shape[3:])) // frames
        count = self.batch_size or max(usual_count, 2)
        require_room(unroll(filters, shape[0]), (shape[0], *size), min(count, len(batch)))
        pixels = len(batch) * batch.mean_pixels
        if one_pass:
            n_updates = min(n_updates, math.ceil(pixels / (count * math.prod(size))))
        # Data with hardly more values than the filters have can teach them little.
        n_updates = min(n_updates, max(int(4 * pixels * shape[0] / filters.size), 5))
        trainer = self
        if isinstance(self.sparsity, Integral):  # A crop gets its share of an image's non-zeros.
            share = round(int(self.sparsity) * math.prod(size) / batch.mean_pixels)
            trainer = replace(self, sparsity=max(share, 1))

        earlier: deque[Array] = deque(maxlen=_SPAN + 1)
        with (
            one_blas_thread(),
            self.workers.bar("Learning filters", n_updates, "update") as advance,
        ):
            for done in range(n_updates):
                checks = done % _CHECK_EVERY == 0
                if checks and not self.eta:  # η follows the filters, which move only a little.
                    eta = choose_eta(unroll(state.filters, shape[0]), self.alpha)
                    trainer = replace(trainer, eta=eta)
                images = self.target(batch.crops(count, size, self.rng), filters)
                earlier.append(state.filters)
                trainer._update(state, images)
                advance(1)
                if checks and self.tol and done > _SPAN:
                    # Minibatches differ far more than the filters do, so the old filters are
                    # judged on the same one.
                    before = trainer.code_minibatch(images, earlier[0]).objective
                    if before - state.history[-1] < _SPAN * self.tol * before:
                        state.filters = _average(state.filters, list(earlier)[-_CHECK_EVERY:])
                        break

    def _update(self, state: LearningState, images: Array) -> None:
        """Code one minibatch, and move the filters."""
        filters = state.filters
        done = len(state.history)
        convolution, codes, residual, use, objective = self.code_minibatch(images, filters)
        state.history.append(objective)
        state.all_codes_zero = bool((state.all_codes_zero or not done) and not use.any())
        velocity = newton_step(filters, convolution, codes, residual, self.positive_filters)
        if state.velocity is not None:
            velocity += _MOMENTUM * state.velocity
        # Later steps shrink, so that the filters average over more and more minibatches.
        moved = filters + velocity / (1 + (done / 50) ** 2) ** 0.5
        if done % 10 == 9 and done < 60:
            _recentre(moved, velocity)
        if done % 5 == 0 and done < 80 and residual.any():  # Unused filters are drawn again.
            for bank, k, *_ in np.argwhere(use <= 1e-3 * use.mean()):
                patch = _worst_patch(residual, filters.shape, self.rng)[bank]
                if patch.any():
                    moved[bank, k] = patch
                    velocity[bank, k] = 0
        state.filters = self.project(moved)
        state.velocity = velocity


def _average(filters: Array, earlier: list[Array]) -> Array:
    """Average filters with their earlier values, except where one was since shifted or redrawn."""
    alike = (old * (filter_dot(old, filters) > 0.9) for old in earlier)
    return normalize(sum(alike, filters))
