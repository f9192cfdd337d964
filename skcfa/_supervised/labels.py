"""A classifier's labels, and their weights."""

from dataclasses import dataclass, replace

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
