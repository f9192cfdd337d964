"""Type aliases shared by the package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: Channels, height and width: how one image is laid out below the estimators.
Shape: TypeAlias = tuple[int, int, int]
