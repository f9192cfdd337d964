"""Labelled data in; a Model and a softmax on its features out."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skcfa._features.pyramid import Pyramid
from skcfa._model.batches import Dataset, run
from skcfa._model.compressive import CompressiveModel
from skcfa._model.options import Options
from skcfa._runtime.geometry import planar_shape, to_planar
from skcfa._runtime.types import Array
from skcfa._supervised.filter_tuning import tune_filters
from skcfa._supervised.labels import Labels
from skcfa._supervised.softmax import fit_softmax, hold_back

_SUPERVISED_VALUES = 2**23
_BESIDE_DECODER = 16_000  # Images for the softmax, where a decoder has learned from them all.


def learn_with_labels(
    dataset: Dataset,
    labels: Labels,
    options: Options,
    learn: Callable[[Dataset, Labels | None], CompressiveModel],
    features: Callable[[CompressiveModel, Dataset], Array],
) -> tuple[Array, Array]:
    """Return a softmax's weights and bias, for the ``features`` of the Model that is learned."""
    dataset, labels = merge_repeats(dataset, labels)
    held = hold_back(labels)
    rest = dataset.subset(np.flatnonzero(~held)) if held.any() else dataset
    seen = labels.subset(~held)
    model = supervise(learn(rest, seen if labels.supervision else None), rest, options, seen)
    if model.n_scores and len(held) > _BESIDE_DECODER:
        order = np.argsort(labels.classes, kind="stable")
        used = np.union1d(order[:: len(held) // _BESIDE_DECODER + 1], np.flatnonzero(held))
        used = np.union1d(
            used, np.flatnonzero(~held)[np.unique(seen.classes, return_index=True)[1]]
        )
        dataset, labels, held = dataset.subset(used), labels.subset(used), held[used]
    return fit_softmax(features(model, dataset), labels, held, model.n_scores)


def merge_repeats(dataset: Dataset, labels: Labels) -> tuple[Dataset, Labels]:
    """Make a repeated row and a weighted one the same thing, in whatever order the rows come.

    The weights then have a mean of 1, so that they shift the balance and leave the penalty alone.
    """
    samples, n = dataset.samples, len(dataset.samples)
    if dataset.per_image_sensing:
        keys = np.arange(n)
    else:
        rows = (samples.rows(slice(i, i + 1)).tobytes() for i in range(n))
        pairs = zip(rows, labels.classes, strict=True)
        keys = np.array([f"{hashlib.sha1(row).hexdigest()} {label}" for row, label in pairs])
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.bincount(groups, labels.weights)
    if (weights == 1).all() and len(first) == n:
        return dataset, labels
    first, weights = first[weights > 0], weights[weights > 0]
    dataset = dataset.subset(first)
    dataset = replace(dataset, samples=dataset.samples.with_own_range())
    return dataset, replace(labels, classes=labels.classes[first], weights=weights / weights.mean())


def supervise(
    model: CompressiveModel, dataset: Dataset, options: Options, labels: Labels
) -> CompressiveModel:
    """Return the model with its features trained on the labels too."""
    if not labels.supervision:
        return model
    if dataset.samples.ragged:
        raise ValueError("Supervision needs images of one size. Resize them, or set supervision=0.")
    rng = model.resumed_rng()
    shape = planar_shape(model.layout.image_shape)
    pyramid = model.features
    assert isinstance(pyramid, Pyramid)
    most = max(_SUPERVISED_VALUES // math.prod(shape), 2)
    chosen = np.sort(rng.permutation(len(labels.classes))[:most])
    recovered = run(model, "images", dataset.subset(chosen), options.workers, options.batch_size)
    inputs = pyramid.standardize(to_planar(np.asarray(recovered), shape))
    return replace(
        model, features=tune_filters(pyramid, inputs, labels.subset(chosen), options.workers, rng)
    )
