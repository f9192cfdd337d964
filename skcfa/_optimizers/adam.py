"""The Adam optimiser (Kingma and Ba, 2015), with a warm-up and a cosine decay of the rate."""

import math
from collections.abc import Mapping

import numpy as np

from skcfa._runtime.types import Array, Weights

_WARM_UP = 20  # Steps.
_NEGLIGIBLE = 1e-30  # Keeps the averages of a dead unit from turning denormal, which is slow.


class Adam:
    """Adam on named arrays.

    ``rates`` gives each array's peak learning rate, which falls to zero over ``n_steps``. An
    array that is named in ``stops`` has a shorter schedule, and stays as it is after that step.
    """

    def __init__(
        self, rates: Mapping[str, float], n_steps: int, stops: Mapping[str, int] | None = None
    ) -> None:
        self.n_steps = n_steps
        self._rates = rates
        self._stops = stops or {}
        self._done = 0
        self._moments: dict[str, Array] = {}

    def _schedule(self, n_steps: int) -> float:
        """Return the factor on the rate at this step, with Adam's correction of its bias."""
        factor = (1 + math.cos(math.pi * (self._done - 1) / n_steps)) / 2
        factor *= min(self._done / min(_WARM_UP, n_steps / 5), 1)
        return float(factor * (math.sqrt(1 - 0.99**self._done) / (1 - 0.9**self._done)))

    def step(self, weights: Weights, gradient: Weights) -> Weights:
        """Return the weights after one step against their gradient."""
        self._done += 1
        moved = dict(weights)
        for name, rate in self._rates.items():
            n_steps = self._stops.get(name, self.n_steps)
            if self._done > n_steps:
                continue
            if self._done == 1:
                self._moments[name] = np.zeros((2, *weights[name].shape), weights[name].dtype)
            mean, square = self._moments[name]
            mean *= 0.9
            mean += 0.1 * gradient[name] + _NEGLIGIBLE
            square *= 0.99
            square += 0.01 * gradient[name] ** 2 + _NEGLIGIBLE
            change = np.sqrt(square)
            change += 1e-10
            np.divide(mean, change, out=change)
            change *= -self._schedule(n_steps) * rate
            moved[name] = np.add(change, weights[name], out=change)
        return moved
