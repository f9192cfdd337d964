"""Learning the upper layers: each on the pooled codes of the one below, then all together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skcfa._dictionary.block_codes import block_codes, pool
from skcfa._dictionary.coding import split_work
from skcfa._dictionary.dictionary import Dictionary
from skcfa._dictionary.filters import normalize
from skcfa._dictionary.learning import FilterTrainer, LearningState
from skcfa._inputs.batch import Batch
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.volume import fold, unroll
from skcfa._optimizers.adam import Adam
from skcfa._optimizers.descent import minimize
from skcfa._runtime.types import Array, Weights

_CODING_STEPS = 30
_UPPER_ALPHA = 0.15  # As a share of the typical norm of the codes under an upper filter.
_JOINT_RATE = 0.03
_JOINT_BATCH = 16
_UPPER_BATCH = 24
_VOTERS = 400  # The most images from which the positions for unpooling are chosen.


def _pooled_codes(
    code_in_blocks: Callable[[Array], Array], size: tuple[int, int], images: Array
) -> Array:
    """Return each block's one code, stacked on its position in the block."""
    values, positions = pool(code_in_blocks(images), size)
    return np.stack([values, positions.astype(values.dtype)], axis=1)


def _patches(inputs: Array, shape: tuple[int, ...], trainer: FilterTrainer) -> Array:
    """Return patches of the inputs as first filters. Random ones would match too little."""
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
    pieces = Batch.from_planar(padded).crops(4 * n_filters, (fh, fw), trainer.rng)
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
    """Return the paper's most activated pooling map for upper filters of some ``shape``.

    ``inputs`` are the pooled codes of the layer below, ``positions`` says where in its block of
    ``count`` each lay, and ``codes`` are the upper layer's codes of those inputs. Each entry of
    each filter gets the position that it was most used for.
    """
    votes = [
        fold(convolution.correlate(codes, inputs * (positions == r)), shape) for r in range(count)
    ]
    return np.asarray(np.argmax(votes, axis=0))


def train_layers(
    first: Array,
    upper: Sequence[Array | tuple[int, ...]],
    images: Array,
    trainer: FilterTrainer,
    *,
    pools: list[tuple[int, int]],
    greedy: bool,
    n_updates: int,
) -> tuple[list[Array], list[Array]]:
    """Learn the layers above the first, in turn. Return their filters and unpooling positions.

    Parameters
    ----------
    first : ndarray
        The first layer's filters, which stay as they are.
    upper : list
        For each upper layer, the filters to go on from, or the shape of new ones.
    images : ndarray of shape (n, channels, h, w)
        What the first layer codes.
    trainer : FilterTrainer
        The first layer's trainer.
    pools : list of (int, int)
        The size of the blocks below each upper layer.
    greedy : bool
        Whether to try every position in a block.
    n_updates : int
        The most updates of each layer.
    """
    filters = [first]
    unpooling = []
    inputs = images
    workers = trainer.workers
    trainer = replace(trainer, sparsity=None, positive=True)
    for start, size in zip(upper, pools, strict=True):
        below = unroll(filters[-1], inputs.shape[1])
        code_in_blocks = partial(
            block_codes,
            filters=below,
            code=trainer.coder(below, _CODING_STEPS),
            size=size,
            greedy_alpha=trainer.alpha if greedy else None,
        )
        pooled = workers.gather(
            partial(_pooled_codes, code_in_blocks, size),
            split_work(workers, len(inputs), below, inputs.shape[1:]),
            lambda part, inputs=inputs: (inputs[part],),  # type: ignore[misc]
            label="Pooling",
        )
        pooled = pooled.reshape(len(pooled), 2, -1, *pooled.shape[-2:])
        inputs = pooled[:, 0]
        positions = pooled[:, 1]
        state = LearningState(
            _patches(inputs, start, trainer) if isinstance(start, tuple) else start
        )

        # Rescale the inputs so that the codes under a filter have norm 1, on average.
        shape = state.filters.shape
        covered = np.minimum(shape[-2:], inputs.shape[2:]).prod()
        inputs = inputs / (math.sqrt(np.mean(inputs**2) * covered * math.prod(shape[2:-2])) or 1.0)
        trainer = replace(
            trainer, alpha=_UPPER_ALPHA, eta=None, batch_size=trainer.batch_size or _UPPER_BATCH
        )
        trainer.train(state, Batch.from_planar(inputs), n_updates)
        filters.append(state.filters)

        copies = unroll(state.filters, inputs.shape[1])
        voters = inputs[:_VOTERS]
        unpooling.append(
            most_activated(
                Convolution(copies, inputs.shape[1:]),
                codes=trainer.code(voters, copies, _CODING_STEPS).codes,
                inputs=voters,
                positions=positions[:_VOTERS],
                count=math.prod(size),
                shape=shape,
            )
        )
    return filters[1:], unpooling


def coding_gradient(filters: Array, images: Array, trainer: FilterTrainer) -> tuple[float, Array]:
    """Return the coding objective per image, and its gradient in the filters."""
    codes, synthesis, _ = trainer.code(images, filters, _CODING_STEPS)
    objective = np.sum((synthesis - images) ** 2) / 2 + trainer.alpha * np.abs(codes).sum()
    gradient = Convolution(filters, images.shape[1:]).correlate(codes, synthesis - images)
    return float(objective) / len(images), gradient / len(images)


def train_jointly(
    dictionary: Dictionary, images: Array, trainer: FilterTrainer, n_steps: int
) -> Dictionary:
    """Fit all the layers at once to the images, through their projection to the image."""

    def loss_and_gradient(layers: Weights, _: int) -> tuple[float, Weights]:
        current = replace(dictionary, filters=list(layers.values()))
        minibatch = images[trainer.rng.permutation(len(images))[:_JOINT_BATCH]]
        loss, gradient = coding_gradient(current.for_solver(images.shape[1]), minibatch, trainer)
        return loss, dict(zip(layers, current.gradient(gradient), strict=True))

    layers = {f"layer{i}": filters for i, filters in enumerate(dictionary.filters)}
    rates = {name: _JOINT_RATE / math.sqrt(f[0, 0].size) for name, f in layers.items()}
    layers, _ = minimize(
        loss_and_gradient,
        layers,
        Adam(rates, n_steps),
        workers=trainer.workers,
        label="Training the layers jointly",
        project=lambda layers: {name: trainer.project(f) for name, f in layers.items()},
    )
    return replace(dictionary, filters=list(layers.values()))
