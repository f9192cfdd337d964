"""Training a prior as a denoiser."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.random import RandomState

from skcfa._priors.factor_layers import Factors
from skcfa._priors.factor_model import FactorPrior, Volumes
from skcfa._priors.muon import Muon
from skcfa._priors.network import NetworkPrior, View
from skcfa._priors.network_layers import Network
from skcfa._priors.steps import Tape, Weights
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import image_mean
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers, share

_Prior = TypeVar("_Prior", FactorPrior, NetworkPrior)

#: Batches in a step. Each may have a core, but their number does not depend on the cores.
PARTS = 2
_WARM_UP = 10
_FLOOR = 0.01  # Of the noise's power. Without it, the plainest images would own the gradient.


class Examples(NamedTuple):
    """Clean images, noisy copies, the noise's deviation, and how the network is to see them."""

    clean: Array
    noisy: Array
    levels: Array
    view: View | Volumes
    floor: float = 0.0  # A squared error that is added to every image's.


def denoising_loss(
    network: Network | Factors,
    bounds: ValueRange,
    examples: Examples,
    gradient: Weights | None = None,
) -> float:
    """Return the mean log of the images' squared errors, and add their sum's to ``gradient``."""
    clean, noisy, levels, view, floor = examples
    tape: Tape | None = None if gradient is None else []
    result = view.images(network(view.planes(noisy), view.levels(levels), tape))
    # Recovery clips, so passing a bound at which the pixel truly lies is no error.
    errors = (result - clean) * (bounds.project(result) != clean)
    sizes = image_mean(errors**2) + _FLOOR * levels**2 + floor
    if tape is not None and gradient is not None:
        by_result = view.planes(errors * (2 / (sizes * clean[0].size)), "constant")
        network.backward(tape, by_result, gradient)
    return float(np.log(sizes).mean())


def denoising_gradient(
    network: Network | Factors, bounds: ValueRange, examples: Examples
) -> tuple[float, Weights]:
    """Return ``denoising_loss``, and its gradient in the weights."""
    gradient = {
        name: np.zeros(values.shape, values.dtype) for name, values in network.weights.items()
    }
    return denoising_loss(network, bounds, examples, gradient), gradient


def direction(parts: Sequence[Weights]) -> Weights:
    """Return the sum of some gradients, with norm 1, so that no extreme batch can own the
    momentum."""
    total = {name: reduce(np.add, (part[name] for part in parts)) for name in parts[0]}
    size = math.sqrt(sum(float(np.vdot(values, values)) for values in total.values()))
    return {
        name: values / size if 0 < size < np.inf else np.zeros_like(values)
        for name, values in total.items()
    }


@dataclass(frozen=True)
class DenoiserTrainer:
    """Draws noisy examples, and descends on them."""

    crops: Iterator[Array]  # Batches of clean images.
    levels: Callable[[int], Array]  # Returns so many deviations of noise.
    bounds: ValueRange
    workers: Workers
    rng: RandomState
    #: Returns the weights that are allowed, given the moved ones.
    constrain: Callable[[Weights], Weights] = lambda moved: moved
    momentum: float = 0.9
    decay: float = 0.0
    floor: float = 0.0  # As in ``Examples``.

    def draw(self, prior: FactorPrior | NetworkPrior) -> Callable[[], Examples]:
        """Return what makes a new batch, in whichever thread calls it."""
        clean, (seed, view) = next(self.crops), self.rng.randint([2**31 - 1, 16])
        levels = self.levels(len(clean)).astype(np.float32)[:, None, None, None]

        def make() -> Examples:
            noise = np.random.default_rng(seed).standard_normal(clean.shape, np.float32)
            return Examples(
                clean, noisy := clean + levels * noise, levels, prior.view(noisy, view), self.floor
            )

        return make

    def _gradients(self, prior: FactorPrior | NetworkPrior) -> list[tuple[float, Weights]]:
        network, batches, results = prior.network, [self.draw(prior) for _ in range(PARTS)], {}

        def work(start: int, stop: int) -> None:
            for part in range(start, stop):
                results[part] = denoising_gradient(network, self.bounds, batches[part]())

        share(work, PARTS)
        return [results[part] for part in range(PARTS)]

    def descend(
        self, prior: _Prior, steps: int, rate: float, label: str | None
    ) -> tuple[_Prior, Array]:
        """Return the prior after some steps at a falling rate, and the loss at each."""
        muon, losses = Muon(self.momentum), np.zeros(steps)
        with self.workers.sharing(), self.workers.bar(label, steps, "step") as advance:
            for done in range(steps):
                found, gradients = zip(*self._gradients(prior), strict=True)
                losses[done] = sum(found) / PARTS
                factor = min((done + 1) / min(_WARM_UP, steps), 1 - done / steps)
                moved = muon.step(prior.weights, direction(gradients), rate * factor, self.decay)
                prior = prior.with_weights(self.constrain(moved))
                advance(1)
        return prior, losses
