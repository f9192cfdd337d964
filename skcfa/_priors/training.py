"""Training a prior as a denoiser."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np

from skcfa._priors.factor_model import FactorPrior
from skcfa._priors.losses import Minibatch, Trainable
from skcfa._priors.muon import Muon
from skcfa._priors.network import NetworkPrior
from skcfa._priors.steps import Weights
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers, share

Prior = TypeVar("Prior", FactorPrior, NetworkPrior)

#: Minibatches in a step. Each may have a core, but their number does not depend on the cores.
PARTS = 2
_WARM_UP = 10


def direction(parts: Sequence[Weights]) -> Weights:
    """Return the sum of some gradients, with norm 1, so that no extreme batch can own the
    momentum."""
    total = {name: reduce(np.add, (part[name] for part in parts)) for name in parts[0]}
    size = math.sqrt(sum(float(np.vdot(values, values)) for values in total.values()))
    return {
        name: values / size if 0 < size < np.inf else np.zeros_like(values)
        for name, values in total.items()
    }


def _gradients(prior: Trainable, minibatches: Iterator[Minibatch]) -> list[tuple[float, Weights]]:
    weights, parts, results = prior.network.weights, [next(minibatches) for _ in range(PARTS)], {}

    def work(start: int, stop: int) -> None:
        for i in range(start, stop):
            gradient = {name: np.zeros(v.shape, v.dtype) for name, v in weights.items()}
            results[i] = parts[i](prior, gradient), gradient

    share(work, PARTS)
    return [results[i] for i in range(PARTS)]


@dataclass(frozen=True)
class DenoiserTrainer:
    """Muon, at a rate that falls to zero."""

    label: str
    steps: int
    pixels: float  # In a minibatch.
    rate: float
    momentum: float = 0.9
    decay: float = 0.0
    #: Returns the weights that are allowed, given the moved ones.
    constrain: Callable[[Weights], Weights] = lambda moved: moved

    def __call__(
        self, prior: Prior, minibatches: Iterator[Minibatch], workers: Workers
    ) -> tuple[Prior, Array]:
        """Return the trained prior, in the precision that it came in, and each step's loss."""
        muon, steps, losses = Muon(self.momentum), self.steps, np.zeros(self.steps)
        kinds = {name: values.dtype for name, values in prior.weights.items()}
        with workers.sharing(), workers.bar(self.label, steps, "step") as advance:
            for done in range(steps):
                found, gradients = zip(*_gradients(prior, minibatches), strict=True)
                losses[done] = sum(found) / PARTS
                rate = self.rate * min((done + 1) / min(_WARM_UP, steps), 1 - done / steps)
                moved = muon.step(prior.weights, direction(gradients), rate, self.decay)
                prior = prior.with_weights(self.constrain(moved))
                advance(1)
        kept = {name: values.astype(kinds[name]) for name, values in prior.weights.items()}
        return prior.with_weights(kept), losses
