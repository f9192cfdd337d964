"""Training the network as a denoiser."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcfa._convolution.network import Network, Tape, Weights
from skcfa._priors.network import View
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import image_mean
from skcfa._runtime.types import Array

_FLOOR = 0.02  # Of the noise's power. Without it, the plainest images would own the gradient.


class Examples(NamedTuple):
    """Clean images, noisy copies, the noise's deviation, and how the network is to see them."""

    clean: Array
    noisy: Array
    levels: Array
    view: View


def denoising_loss(
    network: Network, bounds: ValueRange, examples: Examples, gradient: Weights | None = None
) -> float:
    """Return the sum of the logs of the images' squared errors, and add to its ``gradient``."""
    clean, noisy, levels, view = examples
    tape: Tape | None = None if gradient is None else []
    result = view.images(network(view.planes(noisy), view.levels(levels), tape))
    # Recovery clips, so passing a bound at which the pixel truly lies is no error.
    errors = np.where(bounds.project(result) == clean, 0, result - clean)
    sizes = image_mean(errors**2 + _FLOOR * levels**2)
    if tape is not None and gradient is not None:
        network.backward(
            tape, view.planes(2 * errors / (sizes * clean[0].size), "constant"), gradient
        )
    return float(np.log(sizes).sum())


def denoising_gradient(network: Network, bounds: ValueRange, examples: Examples) -> Weights:
    """Return the gradient of ``denoising_loss`` in the weights."""
    gradient = {name: np.zeros_like(values) for name, values in network.weights.items()}
    denoising_loss(network, bounds, examples, gradient)
    return gradient


def direction(parts: Sequence[Weights]) -> Weights:
    """Return the sum of some gradients, with norm 1, so that no wild batch can own the momentum."""
    total = {name: np.asarray(sum(part[name] for part in parts)) for name in parts[0]}
    size = math.sqrt(sum(float(np.vdot(values, values)) for values in total.values()))
    return {
        name: values / size if 0 < size < np.inf else np.zeros_like(values)
        for name, values in total.items()
    }
