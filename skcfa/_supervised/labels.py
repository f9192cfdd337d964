"""A classifier's labels, and their weights."""

from dataclasses import dataclass, replace

from skcfa._runtime.types import Array


@dataclass(frozen=True)
class Labels:
    """The training labels, with the settings of the classifier's loss."""

    #: Each image's class, counted from 0, and its weight.
    classes: Array
    weights: Array
    # These two are the parameters of ``CFAClassifier``.
    C: float
    supervision: float
    #: The number of classes.
    count: int

    def subset(self, index: Array) -> "Labels":
        """Return the labels of some of the images."""
        return replace(self, classes=self.classes[index], weights=self.weights[index])
