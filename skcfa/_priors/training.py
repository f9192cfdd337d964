"""Training a denoiser."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np

from skcfa._optimizers.descent import minimize
from skcfa._optimizers.muon import Muon
from skcfa._priors.factor_model import FactorDenoiser
from skcfa._priors.losses import Minibatch, Trainable
from skcfa._priors.network import NetworkDenoiser
from skcfa._runtime.types import Array, Weights
from skcfa._runtime.workers import Workers, share

TrainedDenoiser = TypeVar("TrainedDenoiser", FactorDenoiser, NetworkDenoiser)

#: The number of minibatches in a step. They may run on separate cores, but their number is fixed,
#: so that the result does not depend on the machine.
N_PARTS = 2


def direction(parts: Sequence[Weights]) -> Weights:
    """Sum some gradients and normalise them, so that no extreme batch dominates the momentum."""
    total = {name: reduce(np.add, (part[name] for part in parts)) for name in parts[0]}
    size = math.sqrt(sum(float(np.vdot(values, values)) for values in total.values()))
    return {
        name: values / size if 0 < size < np.inf else np.zeros_like(values)
        for name, values in total.items()
    }


def _loss_and_gradient(
    denoiser: Trainable, minibatches: Iterator[Minibatch]
) -> tuple[float, Weights]:
    """Evaluate the next ``N_PARTS`` minibatches, side by side if there are cores to spare."""
    parts = [next(minibatches) for _ in range(N_PARTS)]
    weights = denoiser.network.weights
    losses = np.zeros(N_PARTS)
    gradients: list[Weights] = [{}] * N_PARTS

    def evaluate(start: int, stop: int) -> None:
        for i in range(start, stop):
            gradients[i] = {name: np.zeros(w.shape, w.dtype) for name, w in weights.items()}
            losses[i] = parts[i](denoiser, gradients[i])

    share(evaluate, N_PARTS)
    return float(losses.mean()), direction(gradients)


@dataclass(frozen=True)
class DenoiserTrainer:
    """The length, the minibatch size and the optimiser's settings of one training."""

    #: The text beside the progress bar.
    label: str | None
    steps: int
    #: The number of pixels in a minibatch.
    pixels: float
    # These three are as in ``Muon``.
    rate: float
    momentum: float = 0.9
    decay: float = 0.0
    #: As in ``minimize``.
    project: Callable[[Weights], Weights] = lambda weights: weights

    def __call__(
        self, denoiser: TrainedDenoiser, minibatches: Iterator[Minibatch], workers: Workers
    ) -> tuple[TrainedDenoiser, Array]:
        """Return the trained denoiser, in the precision that it came in, and each step's loss."""
        weights, losses = minimize(
            lambda weights, _: _loss_and_gradient(denoiser.with_weights(weights), minibatches),
            denoiser.weights,
            Muon(self.rate, self.steps, self.momentum, self.decay),
            workers=workers,
            label=self.label,
            project=self.project,
        )
        weights = {name: w.astype(denoiser.weights[name].dtype) for name, w in weights.items()}
        return denoiser.with_weights(weights), losses
