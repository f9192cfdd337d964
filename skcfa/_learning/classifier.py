"""Labelled data in; a Model and a softmax on its features out."""

from collections.abc import Callable

import numpy as np

from skcfa._learning.labels import Labels, merge_repeats
from skcfa._learning.options import Options
from skcfa._learning.softmax import fit_softmax, hold_back
from skcfa._learning.supervised import supervise
from skcfa._model.batches import Dataset
from skcfa._model.compressive import CompressiveModel
from skcfa._runtime.types import Array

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
