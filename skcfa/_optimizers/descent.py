"""The one loop of stochastic gradient descent."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from skcfa._runtime.types import Array, Weights
from skcfa._runtime.workers import Workers


class Optimizer(Protocol):
    """An update rule, with a schedule of learning rates over ``n_steps`` steps."""

    n_steps: int

    def step(self, weights: Weights, gradient: Weights) -> Weights:
        """Return the weights after one step against their gradient."""


def minimize(
    loss_and_gradient: Callable[[Weights, int], tuple[float, Weights]],
    weights: Weights,
    optimizer: Optimizer,
    *,
    workers: Workers,
    label: str | None,
    project: Callable[[Weights], Weights] = lambda weights: weights,
) -> tuple[Weights, Array]:
    """Run all the optimizer's steps. Return the final weights, and the loss at each step.

    Parameters
    ----------
    loss_and_gradient : callable
        Given the weights and the number of the step, returns a minibatch's loss and its gradient.
    weights : dict of ndarray
        Where to start.
    optimizer : Adam or Muon
        The update rule.
    workers : Workers
        The cores that a step may use, and whether to show a progress bar.
    label : str or None
        The text beside the progress bar. With None there is no bar.
    project : callable
        Applied after each step. It returns the nearest weights that satisfy the constraints.
    """
    losses = np.zeros(optimizer.n_steps)
    with workers.sharing(), workers.bar(label, optimizer.n_steps, "step") as advance:
        for step in range(optimizer.n_steps):
            losses[step], gradient = loss_and_gradient(weights, step)
            weights = project(optimizer.step(weights, gradient))
            advance(1)
    return weights, losses
