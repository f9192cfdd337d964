"""The Adam optimiser, with a rate that warms up and then falls to nothing."""

import math
from collections.abc import Mapping
from typing import Generic, TypeVar

import numpy as np

from skcfa._runtime.types import Array

_Name = TypeVar("_Name")
_WARM_UP = 20
_NEGLIGIBLE = 1e-30  # It keeps the averages of a dead unit from turning denormal and slow.


class Adam(Generic[_Name]):
    """Moves named arrays; ``rates`` gives the typical step of each one's entries."""

    def __init__(self, rates: Mapping[_Name, float], steps: int) -> None:
        self._rates, self._steps, self._done = rates, steps, 0
        self._means: dict[_Name, Array] = {}
        self._squares: dict[_Name, Array] = {}

    def step(
        self, values: Mapping[_Name, Array], gradients: Mapping[_Name, Array]
    ) -> dict[_Name, Array]:
        """Return the values, moved against their gradients."""
        fall = (1 + math.cos(math.pi * self._done / self._steps)) / 2
        self._done += 1
        factor = fall * min(self._done / min(_WARM_UP, self._steps / 5), 1)
        factor *= math.sqrt(1 - 0.99**self._done) / (1 - 0.9**self._done)
        moved = dict(values)
        for name, rate in self._rates.items():
            if self._done == 1:
                self._means[name], self._squares[name] = np.zeros(
                    (2, *values[name].shape), values[name].dtype
                )
            mean, square, gradient = self._means[name], self._squares[name], gradients[name]
            mean *= 0.9
            mean += 0.1 * gradient + _NEGLIGIBLE
            square *= 0.99
            square += 0.01 * gradient**2 + _NEGLIGIBLE
            step = np.sqrt(square)
            step += 1e-10
            np.divide(mean, step, out=step)
            step *= -factor * rate
            moved[name] = np.add(step, values[name], out=step)
        return moved
