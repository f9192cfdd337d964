"""Training a prior as a denoiser."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.geometry import image_mean
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers

_Prior = TypeVar("_Prior", FactorPrior, NetworkPrior)

_WARM_UP = 10
_FLOOR = 0.02  # Of the noise's power. Without it, the plainest images would own the gradient.


class Examples(NamedTuple):
    """Clean images, noisy copies, the noise's deviation, and how the network is to see them."""

    clean: Array
    noisy: Array
    levels: Array
    view: View | Volumes


def denoising_loss(
    network: Network | Factors,
    bounds: ValueRange,
    examples: Examples,
    gradient: Weights | None = None,
) -> float:
    """Return the sum of the logs of the images' squared errors, and add to its ``gradient``.

    With a gradient, it includes the factor model's penalty on its codes.
    """
    clean, noisy, levels, view = examples
    tape: Tape | None = None if gradient is None else []
    result = view.images(network(view.planes(noisy), view.levels(levels), tape))
    # Recovery clips, so passing a bound at which the pixel truly lies is no error.
    errors = np.where(bounds.project(result) == clean, 0, result - clean)
    sizes = image_mean(errors**2 + _FLOOR * levels**2)
    penalty = network.penalty(tape, clean[0].size) if tape and isinstance(network, Factors) else 0
    if tape is not None and gradient is not None:
        network.backward(
            tape, view.planes(2 * errors / (sizes * clean[0].size), "constant"), gradient
        )
    return float(np.log(sizes).sum()) + penalty


def denoising_gradient(
    network: Network | Factors, bounds: ValueRange, examples: Examples
) -> tuple[float, Weights]:
    """Return ``denoising_loss`` for each image, and the gradient of their sum in the weights."""
    gradient = {name: np.zeros_like(values) for name, values in network.weights.items()}
    return denoising_loss(network, bounds, examples, gradient) / len(examples.clean), gradient


def direction(parts: Sequence[Weights]) -> Weights:
    """Return the sum of some gradients, with norm 1, so that no extreme batch can own the
    momentum."""
    total = {name: np.asarray(sum(part[name] for part in parts)) for name in parts[0]}
    size = math.sqrt(sum(float(np.vdot(values, values)) for values in total.values()))
    return {
        name: values / size if 0 < size < np.inf else np.zeros_like(values)
        for name, values in total.items()
    }


@dataclass(frozen=True)
class DenoiserTrainer:
    """Draws noisy examples, and descends on them."""

    crops: Callable[[], Array]  # Returns a new batch of clean images.
    levels: Callable[[int], Array]  # Returns so many deviations of noise.
    bounds: ValueRange
    workers: Workers
    rng: RandomState
    parts: int = 1  # Batches in a step, whatever the number of cores.
    #: Returns the weights that are allowed, given the old ones and the moved ones.
    constrain: Callable[[Weights, Weights], Weights] = lambda _, moved: moved

    def draw(self, prior: FactorPrior | NetworkPrior) -> Examples:
        """Return a new batch."""
        clean = self.crops()
        levels = self.levels(len(clean)).astype(np.float32)[:, None, None, None]
        noisy = clean + levels * self.rng.standard_normal(clean.shape).astype(np.float32)
        return Examples(clean, noisy, levels, prior.view(noisy, self.rng.randint(16)))

    @one_blas_thread()
    def descend(
        self, prior: _Prior, steps: int, rate: float, label: str | None
    ) -> tuple[_Prior, Array]:
        """Return the prior after some steps at a falling rate, and the loss at each."""
        muon, losses = Muon(), np.zeros(steps)
        with self.workers.bar(label, steps, "step") as advance:
            for done in range(steps):
                calls = [(prior.network, self.bounds, self.draw(prior)) for _ in range(self.parts)]
                if self.parts == 1:  # It is too little work to hand to another thread.
                    results = [denoising_gradient(*calls[0])]
                else:
                    results = list(self.workers.map(denoising_gradient, calls, tuple))
                losses[done], gradient = results[0][0], direction([part for _, part in results])
                factor = min((done + 1) / min(_WARM_UP, steps), 1 - done / steps)
                moved = muon.step(prior.weights, gradient, rate * factor)
                prior = prior.with_weights(self.constrain(prior.weights, moved))
                advance(1)
        return prior, losses
