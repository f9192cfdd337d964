"""Type aliases shared by the package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: Channels, height and width: how one image is laid out below the estimators.
Shape: TypeAlias = tuple[int, int, int]
#: One image's shape as the user has it, with any channels last.
ImageShape: TypeAlias = tuple[int, ...]
#: Some images of a batch.
Index: TypeAlias = slice | Array
#: Arrays that are trained, or their gradients, by name.
Weights: TypeAlias = dict[str, Array]
