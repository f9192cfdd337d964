"""What every way of recovering images offers."""

from typing import NamedTuple, Protocol, TypeVar

from skcfa._dictionary.admm import Solution
from skcfa._dictionary.coding import Coding
from skcfa._dictionary.stack import Stack
from skcfa._priors.protocols import DenoiserPrior
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_Solver = TypeVar("_Solver", bound="Solver")


class Haste(NamedTuple):
    """How far a recovery is cut short. Features need less than images do."""

    iterations: int | None = None  # The most.
    change: float = 0.0  # An image is done when an iteration moves it less, over its deviation.


#: Until the features have settled.
SETTLED = Haste(6, 0.05)


class Problem(NamedTuple):
    """What a solver is given: a denoiser D, and a batch of images that share their sensing."""

    prior: DenoiserPrior
    bounds: ValueRange
    data: Array  # (n, M), as ``sensor.prepare`` gives them.
    sensor: Sensor
    noise: Array | None = None  # (n, 1): each image's deviation. None is for the solver to find.
    haste: Haste = Haste()


class Solver(Protocol):
    """Priors and a solver, put together."""

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        """Recover a batch. The solution has codes only if they decode to its images."""

    def with_noise(self: _Solver, level: float | None) -> _Solver | None:
        """Return it for another level of noise, or None if that takes a new fit."""


class Recovery(Solver, Protocol):
    """A solver that a Model holds, and whose settings the user can change."""

    def with_dictionary(self, stack: Stack, coding: Coding, channels: int) -> "Recovery":
        """Return the recovery with other filters and settings, as far as it uses any."""

    def with_bounds(self, bounds: ValueRange) -> "Recovery":
        """Return the recovery with another range, if it uses one."""
