"""The interfaces of features, and of their parts."""

from typing import NamedTuple, Protocol

from skcfa._dictionary.dictionary import Dictionary
from skcfa._runtime.types import Array


class Block(NamedTuple):
    """A run of columns that share one gain."""

    group: str
    #: The blocks of a group share its variance in proportion to their weights.
    weight: int
    columns: int


class Columns(Protocol):
    """Feature columns that a pyramid has in addition to those of its banks."""

    def with_filters(self, layers: list[Array]) -> "Columns":
        """Return these columns with any filters taken from other layers of a ``Dictionary``."""

    def blocks(self) -> list[Block]:
        """Return its runs of columns."""

    def names(self) -> list[str]:
        """Name the columns."""

    def __call__(self, inputs: Array) -> Array:
        """Return the columns of standardised ``(n, frames, h, w, channels)`` inputs."""


class Features(Protocol):
    """Turns images into feature columns for a classifier."""

    def with_sparsity(self, sparsity: float | None) -> "Features":
        """Return the features under the estimator's ``sparsity``."""

    def with_dictionary(self, dictionary: Dictionary) -> "Features":
        """Return the features of other filters, which have the same shapes."""

    def names(self) -> list[str]:
        """Name the columns."""

    def __len__(self) -> int:
        """Return the number of columns."""

    def __call__(self, images: Array) -> Array:
        """Return the columns of ``(n, channels, h, w)`` images in the user's units."""
