"""The Adam optimiser, with a rate that warms up and then falls to nothing."""

import math
from collections.abc import Mapping
from typing import Generic, TypeVar

import numpy as np

from skcfa._runtime.types import Array

_Name = TypeVar("_Name")
_WARM_UP = 20


class Adam(Generic[_Name]):
    """Moves named arrays; ``rates`` gives the typical step of each one's entries."""

    def __init__(self, rates: Mapping[_Name, float], steps: int) -> None:
        self._rates, self._steps, self._done = rates, steps, 0
        self._means: dict[_Name, Array | float] = dict.fromkeys(rates, 0.0)
        self._squares: dict[_Name, Array | float] = dict.fromkeys(rates, 0.0)

    def step(
        self, values: Mapping[_Name, Array], gradients: Mapping[_Name, Array]
    ) -> dict[_Name, Array]:
        """Return the values, moved against their gradients."""
        fall = (1 + math.cos(math.pi * self._done / self._steps)) / 2
        self._done += 1
        pace = fall * min(self._done / min(_WARM_UP, self._steps / 5), 1)
        pace *= math.sqrt(1 - 0.99**self._done) / (1 - 0.9**self._done)
        moved = dict(values)
        for name, rate in self._rates.items():
            mean = self._means[name] = 0.9 * self._means[name] + 0.1 * gradients[name]
            square = self._squares[name] = 0.99 * self._squares[name] + 0.01 * gradients[name] ** 2
            step = pace * rate * mean / (np.sqrt(square) + 1e-10)
            moved[name] = (values[name] - step).astype(values[name].dtype)
        return moved
