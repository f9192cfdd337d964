"""``fit`` of the classifier: a compressive transformer and a softmax, from labelled data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import joblib
import numpy as np
from numpy.random import RandomState

from skcfa._features.pyramid import Pyramid
from skcfa._fitting.model import CompressiveModel
from skcfa._inputs.batch import Batch
from skcfa._runtime.arrays import to_real
from skcfa._runtime.geometry import to_planar
from skcfa._runtime.types import Array
from skcfa._supervised.filter_tuning import tune_filters
from skcfa._supervised.labels import Labels
from skcfa._supervised.softmax import fit_softmax, hold_back

if TYPE_CHECKING:
    from skcfa._estimators.compressive import CompressiveCFATransformer

_SUPERVISED_VALUES = 2**23  # The most values of images that the features' filters are tuned on.
_BESIDE_DECODER = 16_000  # The most images for the softmax, if a decoder has learned from them all.


def fit_with_labels(
    transformer: CompressiveCFATransformer,
    batch: Batch,
    labels: Labels,
    new_model: Callable[[Batch], CompressiveModel],
    rng: RandomState,
) -> tuple[Array, Array]:
    """Fit a fresh transformer with labels, and return a softmax's weights and bias.

    ``batch`` and ``labels`` are the training data. ``new_model`` returns the untrained model for
    the part of them that is not held out.
    """
    batch, labels = _merge_repeats(batch, labels)

    held = hold_back(labels)
    training = batch.subset(np.flatnonzero(~held)) if held.any() else batch
    training_labels = labels.subset(~held)
    model = new_model(training)
    transformer._learn(model, training, rng, labels=training_labels if labels.supervision else None)
    transformer._commit(model)
    if labels.supervision:
        _tune_features(transformer, model, training, training_labels)

    if model.n_class_scores and len(batch) > _BESIDE_DECODER:
        by_class = np.argsort(labels.classes, kind="stable")
        _, first_of_class = np.unique(training_labels.classes, return_index=True)
        used = np.union1d(by_class[:: len(batch) // _BESIDE_DECODER + 1], np.flatnonzero(held))
        used = np.union1d(used, np.flatnonzero(~held)[first_of_class])
        batch = batch.subset(used)
        labels = labels.subset(used)
        held = held[used]
    if transformer._stated_noise_level and not (model.in_situ or batch.uneven):
        batch = _noisy_measurements(transformer, model, batch)
    return fit_softmax(transformer._features(batch), labels, held, model.n_class_scores)


def _merge_repeats(batch: Batch, labels: Labels) -> tuple[Batch, Labels]:
    """Merge repeated rows into weighted ones, in an order that does not depend on theirs.

    The weights then have a mean of 1, so that they shift the balance but not the penalty.
    """
    if batch.sensing:
        keys = np.arange(len(batch))
    else:
        rows = (batch.rows(slice(i, i + 1)).tobytes() for i in range(len(batch)))
        pairs = zip(rows, labels.classes.tolist(), strict=True)
        keys = np.array([joblib.hash(pair) for pair in pairs])
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.bincount(groups, labels.weights)
    if (weights == 1).all() and len(first) == len(batch):
        return batch, labels
    first = first[weights > 0]
    weights = weights[weights > 0]
    merged = replace(labels, classes=labels.classes[first], weights=weights / weights.mean())
    return batch.subset(first).with_own_range(), merged


def _tune_features(
    transformer: CompressiveCFATransformer, model: CompressiveModel, batch: Batch, labels: Labels
) -> None:
    """Train the features' filters on the labels of some recovered images."""
    if batch.ragged:
        raise ValueError("Supervision needs images of one size. Resize them, or set supervision=0.")
    assert isinstance(model.features, Pyramid)
    pyramid = model.features.with_sparsity(transformer.sparsity)
    rng = model.resumed_rng()
    most = max(_SUPERVISED_VALUES // math.prod(model.shape), 2)
    chosen = np.sort(rng.permutation(len(batch))[:most])
    recovered = transformer._reconstruct(batch.subset(chosen))
    inputs = pyramid.standardize(to_planar(np.asarray(recovered), model.shape))
    model.features = tune_filters(pyramid, inputs, labels.subset(chosen), transformer._workers, rng)


def _noisy_measurements(
    transformer: CompressiveCFATransformer, model: CompressiveModel, batch: Batch
) -> Batch:
    """Measure clean images with noise, so that the softmax is fitted to realistic features."""
    sensing = batch.sensing or transformer._sensing_for(batch.shapes[0])
    parts = transformer._measure(batch)
    rows = to_real(np.asarray(parts))
    noise = transformer._stated_noise(sensing).sample(sensing, len(rows), model.resumed_rng())
    return replace(Batch.of(rows + noise, batch.shapes), measured=True, sensing=batch.sensing)
