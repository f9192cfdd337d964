"""A classifier's labels, and their weights."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from skcfa._model.batches import Dataset
from skcfa._runtime.types import Array


@dataclass(frozen=True)
class Labels:
    """Each image's class, counted from 0, its weight, and the weight of the classifier's loss."""

    classes: Array
    weights: Array
    C: float
    supervision: float
    count: int  # Of the classes.

    def subset(self, index: Array) -> "Labels":
        """Return the labels of some of the images."""
        return replace(self, classes=self.classes[index], weights=self.weights[index])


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
