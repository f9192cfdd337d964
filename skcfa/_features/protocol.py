"""What every kind of features offers."""

from typing import Protocol

from skcfa._dictionary.coding import Coding
from skcfa._dictionary.stack import Stack
from skcfa._runtime.types import Array


class Features(Protocol):
    """What turns images into a classifier's columns."""

    def with_dictionary(self, stack: Stack, coding: Coding, channels: int) -> "Features":
        """Return the features with other filters and settings, as far as they use any."""

    def names(self) -> list[str]:
        """Name the columns."""

    def __len__(self) -> int:
        """Return the number of columns."""

    def __call__(self, images: Array) -> Array:
        """Return the columns of ``(n, channels, h, w)`` images in the user's units."""
