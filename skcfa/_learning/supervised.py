"""Training the filters together with a softmax on their pooled features."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import log_softmax

from skcfa._learning.adam import Adam
from skcfa._learning.deep import coding_gradient, descend
from skcfa._learning.filters import Trainer
from skcfa._learning.labels import Labels
from skcfa._learning.options import Options
from skcfa._model.batches import Dataset, run
from skcfa._model.compressive import CompressiveModel
from skcfa._model.features import Pooling
from skcfa._model.model import Model
from skcfa._model.stack import Stack
from skcfa._runtime.geometry import planar_shape, to_planar
from skcfa._runtime.types import Array

_BATCH = 64
_CODED = 8  # The images of a batch that are also coded, which costs far more than classifying.
_EPOCHS = 10
_MOST_STEPS = 1000
_RATE = 0.03
_SUPERVISED_VALUES = 2**23


def softmax_loss(
    filters: Array,
    grid: tuple[int, int],
    weights: Array,
    bias: Array,
    images: Array,
    labels: Array,
    shares: Array | float = 1.0,
) -> tuple[float, Array, Array, Array]:
    """Return the weighted cross-entropy, and its gradients in the filters, weights and bias."""
    pooling = Pooling(filters, grid, images)
    logs = log_softmax(pooling.features @ weights + bias, axis=1)
    wanted = np.eye(len(bias), dtype=logs.dtype)[labels]
    shares = np.reshape(shares, (-1, 1)).astype(logs.dtype)
    by_logit = shares * (np.exp(logs) - wanted)
    by_filters = pooling.filter_gradient(by_logit @ weights.T)
    return (
        -float(np.sum(shares * wanted * logs)),
        by_filters,
        pooling.features.T @ by_logit,
        by_logit.sum(0),
    )


def _descend(
    model: Model,
    images: Array,
    labels: Labels,
    trainer: Trainer,
) -> Stack:
    """Minimise the coding objective, relative to its first value, plus ``supervision`` times
    the classifier's mean loss.

    The images are recoveries, and count as fixed: no gradient passes through the solver.
    """
    stack, grid = model.stack.astype(np.float32), model.grid
    n, filters, rng = len(images), stack.dictionary(images.shape[1]), trainer.rng
    steps = min(_EPOCHS * n // _BATCH + 1, _MOST_STEPS, max(4 * images.size // filters.size, 5))
    columns, classes = Pooling(filters, grid, images[:1]).features.size, labels.count
    head = {
        "weights": np.zeros((columns, classes), np.float32),
        "bias": np.zeros(classes, np.float32),
    }
    shares = (labels.weights / labels.weights.mean()).astype(np.float32)
    adam = Adam(dict.fromkeys(head, _RATE), steps)

    def coded(filters: Array, batch: Array) -> tuple[float, Array]:
        return coding_gradient(filters, images[batch], trainer)

    unit = coded(filters, rng.permutation(n)[:_BATCH])[0] or 1.0

    def gradient(filters: Array) -> Array:
        batch = rng.permutation(n)[:_BATCH]
        halves = np.array_split(batch, min(2, len(batch)))
        parts = trainer.workers.map(
            softmax_loss,
            halves,
            lambda h: (filters, grid, *head.values(), images[h], labels.classes[h], shares[h]),
        )
        totals = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
        _, by_filters, by_weights, by_bias = (total / len(batch) for total in totals)
        by_weights += head["weights"] / (labels.C * labels.weights.sum())
        head.update(adam.step(head, {"weights": by_weights, "bias": by_bias}))
        return np.asarray(
            coded(filters, batch[:_CODED])[1] / unit + labels.supervision * by_filters
        )

    return descend(stack, images.shape[1], gradient, steps, trainer, "Training with the labels")


def supervise(
    model: CompressiveModel, dataset: Dataset, options: Options, labels: Labels
) -> CompressiveModel:
    """Return the model with its filters trained on the labels too."""
    if not labels.supervision:
        return model
    if dataset.samples.ragged:
        raise ValueError("Supervision needs images of one size. Resize them, or set supervision=0.")
    rng, shape = model.resumed_rng(), planar_shape(model.layout.image_shape)
    most = max(_SUPERVISED_VALUES // math.prod(shape), 2)
    chosen = np.sort(rng.permutation(len(labels.classes))[:most])
    recovered = run(model, "images", dataset.subset(chosen), options.workers, options.batch_size)
    images = model.units.normalize(to_planar(np.asarray(recovered), shape))
    images, trainer = np.ascontiguousarray(images, np.float32), options.trainer(model.coding, rng)
    labels = labels.subset(chosen)
    stack = _descend(model, images, labels, trainer)
    return replace(model, stack=stack.astype(model.layout.dtype))
