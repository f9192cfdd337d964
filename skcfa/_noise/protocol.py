"""What the solvers know of a data term."""

from typing import Protocol

from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor


class Noise(Protocol):
    """A data term ``½ Σ (y - A x)² / variance``, whose variance may follow the solution."""

    def start(self, data: Array, sensor: Sensor) -> Array:
        """Return the first variance, ``(n, 1)``."""

    def update(self, variance: Array, dual_norm: Array, step: float) -> Array:
        """Return the next variance, given the root mean square of the measurements' dual."""
