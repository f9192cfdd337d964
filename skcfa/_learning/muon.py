"""The Muon optimiser (Jordan et al., 2024): momentum whose singular values are set to about 1.

It trains the network's filters several times sooner than Adam does.
"""

from dataclasses import dataclass, field

import numpy as np

from skcfa._convolution.network import Weights
from skcfa._runtime.types import Array

_MOMENTUM = 0.9
_THRESHOLD_RATE = 1.5
_LAST_RATE = 0.1  # The last filters are small, as the noise that they draw is.


def orthogonalize(matrices: Array) -> Array:
    """Push the singular values of tall matrices towards 1, by Newton-Schulz iterations."""
    result = matrices / (np.linalg.norm(matrices, axis=(-2, -1), keepdims=True) + 1e-20)
    for _ in range(5):
        gram = result.swapaxes(-2, -1) @ result
        result = 3.4445 * result + result @ (2.0315 * gram @ gram - 4.775 * gram)
    return np.asarray(result)


@dataclass
class Muon:
    """Moves a network's weights. The thresholds, which are no matrix, follow their signs."""

    momentum: Weights = field(default_factory=dict)

    def step(self, weights: Weights, gradient: Weights, rate: float, decay: float = 0.0) -> Weights:
        """Return the weights, moved against their gradient, and shrunk by ``rate · decay``."""
        moved = {}
        for name, values in weights.items():
            mean = self.momentum[name] = _MOMENTUM * self.momentum.get(name, 0) + gradient[name]
            ahead = gradient[name] + _MOMENTUM * mean
            if name.startswith("thresholds"):
                change = _THRESHOLD_RATE * np.sign(ahead)
            elif name in ("first", "last"):
                change = orthogonalize(ahead.T).T * (_LAST_RATE if name == "last" else 1)
            else:
                matrices = ahead.reshape(len(ahead) if ahead.ndim > 2 else 1, -1, ahead.shape[-1])
                change = orthogonalize(matrices).reshape(ahead.shape)
            moved[name] = (1 - rate * decay) * values - rate * change
        return moved
