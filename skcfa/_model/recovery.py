"""What a Model knows of its way of recovering images."""

from typing import Protocol

from skcfa._model.model import Model
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.types import Array
from skcfa._solvers.admm import Solution
from skcfa.sensing._sensor import Sensor


class Recovery(Protocol):
    """Priors, a data term and a solver, put together."""

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        """Recover a batch. The solution has codes only if they decode to its images."""

    def for_model(self, model: Model) -> "Recovery":
        """Return the recovery with a Model's filters and settings, as far as it uses any."""

    def with_bounds(self, bounds: ValueRange) -> "Recovery":
        """Return the recovery with another range, if it uses one."""

    def with_noise(self, level: float | None) -> "Recovery | None":
        """Return the recovery for another level of noise, or None if that takes a new fit."""
