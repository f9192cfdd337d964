"""Training a stack of layers: each on the pooled codes of the one below, then all together."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from skcfa._dictionary.block_codes import block_codes, pool
from skcfa._dictionary.coding import Coding, split_work
from skcfa._dictionary.learning import FilterLearning, FilterTrainer
from skcfa._dictionary.stack import Stack, normalize
from skcfa._kernels.adam import Adam
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.volume import fold, unroll
from skcfa._runtime.inputs import wrap_images
from skcfa._runtime.types import Array

_CODING_STEPS = 30
_UPPER_ALPHA = 0.15  # Of the norm of what an upper filter covers.
_JOINT_RATE = 0.03
_JOINT_BATCH = 16
_UPPER_BATCH = 24
_VOTERS = 400


def _brief(trainer: FilterTrainer) -> Coding:
    return replace(trainer.coding, max_iter=_CODING_STEPS, tol=0.0)


def _pooled_codes(
    coding: Coding, filters: Array, size: tuple[int, int], greedy: bool, images: Array
) -> Array:
    values, positions = pool(block_codes(coding, filters, images, size, greedy), size)
    return np.stack([values, positions.astype(values.dtype)], axis=1)


def _patches(inputs: Array, shape: tuple[int, ...], trainer: FilterTrainer) -> Array:
    """Return pieces of the inputs as first filters: random ones would match too little."""
    banks, n_filters, depth, *length, fh, fw = shape
    if length:  # Each run of frames counts as an image.
        frames = inputs.reshape(len(inputs), -1, banks * depth, *inputs.shape[2:])[:_VOTERS]
        runs = np.arange(max(frames.shape[1] - length[0], 0) + 1)[:, None] + np.arange(length[0])
        inputs = frames.take(runs, axis=1, mode="clip").swapaxes(2, 3)
        inputs = inputs.reshape(-1, banks * depth * length[0], *inputs.shape[-2:])
    padded = np.pad(
        inputs,
        [
            (0, 0),
            (0, 0),
            *((0, max(f - s, 0)) for f, s in zip((fh, fw), inputs.shape[2:], strict=True)),
        ],
    )
    pieces = wrap_images(padded).crops(4 * n_filters, (fh, fw), trainer.rng)
    fullest = np.argsort(-np.sum(pieces**2, axis=(1, 2, 3)))[:n_filters]
    pieces = pieces[np.resize(fullest, n_filters)].reshape(n_filters, banks, *shape[2:])
    noise = trainer.rng.random_sample(shape).astype(np.float32)
    return normalize(normalize(pieces.swapaxes(0, 1)) + 0.1 * normalize(noise))


def most_activated(
    convolution: Convolution,
    codes: Array,
    inputs: Array,
    positions: Array,
    count: int,
    shape: tuple[int, ...],
) -> Array:
    """Return, for each entry of each filter, the position in its block that it stood for most."""
    votes = [
        fold(convolution.correlate(codes, inputs * (positions == r)), shape) for r in range(count)
    ]
    return np.asarray(np.argmax(votes, axis=0))


def train_layers(
    first: Array,
    upper: list[Array | tuple[int, ...]],
    pools: list[tuple[int, int]],
    images: Array,
    greedy: bool,
    trainer: FilterTrainer,
    updates: int,
) -> Stack:
    """Learn the layers above ``first``; ``upper`` holds each one's filters, or their shape."""
    filters, maps, inputs, workers = [first], [], images, trainer.workers
    trainer = replace(trainer, coding=trainer.coding.with_penalty(sparsity=None, positive=True))
    for start, size in zip(upper, pools, strict=True):
        below = unroll(filters[-1], inputs.shape[1])
        pooled = workers.gather(
            partial(_pooled_codes, _brief(trainer), below, size, greedy),
            split_work(workers, len(inputs), below, inputs.shape[1:]),
            lambda batch, inputs=inputs: (inputs[batch],),  # type: ignore[misc]
            label="Pooling",
        )
        inputs, positions = np.moveaxis(
            pooled.reshape(len(pooled), 2, -1, *pooled.shape[-2:]), 1, 0
        )
        learning = FilterLearning(
            _patches(inputs, start, trainer) if isinstance(start, tuple) else start
        )
        # In these units a filter covers codes of norm 1, on average.
        covered = np.minimum(learning.filters.shape[-2:], inputs.shape[2:]).prod()
        inputs = inputs / (
            math.sqrt(np.mean(inputs**2) * covered * math.prod(learning.filters.shape[2:-2])) or 1.0
        )
        coding = replace(trainer.coding.with_penalty(alpha=_UPPER_ALPHA), eta=None)
        batch = trainer.batch_size or _UPPER_BATCH
        trainer = replace(trainer, coding=coding, batch_size=batch)
        trainer.train(learning, wrap_images(inputs), updates)

        copies = unroll(learning.filters, inputs.shape[1])
        codes = _brief(trainer).over(workers, copies, inputs[:_VOTERS]).codes
        convolution = Convolution(copies, inputs.shape[1:])
        maps.append(
            most_activated(
                convolution,
                codes,
                inputs[:_VOTERS],
                positions[:_VOTERS],
                math.prod(size),
                learning.filters.shape,
            )
        )
        filters.append(learning.filters)
    return Stack(filters, pools, maps, deep=True)


def coding_gradient(filters: Array, images: Array, trainer: FilterTrainer) -> tuple[float, Array]:
    """Return the coding objective per image, and its gradient in the filters."""
    codes, synthesis, *_ = _brief(trainer).over(trainer.workers, filters, images)
    objective = (
        np.sum((synthesis - images) ** 2) / 2 + trainer.coding.penalty.alpha * np.abs(codes).sum()
    )
    gradient = Convolution(filters, images.shape[1:]).correlate(codes, synthesis - images)
    return float(objective) / len(images), gradient / len(images)


def train_jointly(stack: Stack, images: Array, trainer: FilterTrainer, steps: int) -> Stack:
    """Fit all the layers at once to the images, through their projection."""
    rates = {i: _JOINT_RATE / math.sqrt(f[0, 0].size) for i, f in enumerate(stack.filters)}
    adam = Adam(rates, steps)
    with trainer.workers.bar("Training the layers jointly", steps, "step") as advance:
        for _ in range(steps):
            batch = images[trainer.rng.permutation(len(images))[:_JOINT_BATCH]]
            _, gradient = coding_gradient(stack.dictionary(images.shape[1]), batch, trainer)
            gradients = stack.gradient(gradient)
            moved = adam.step(dict(enumerate(stack.filters)), dict(enumerate(gradients)))
            stack = stack.with_filters([trainer.allowed(f) for f in moved.values()])
            advance(1)
    return stack
