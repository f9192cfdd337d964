"""The Muon optimiser (Jordan et al., 2024): momentum whose singular values are set to about 1.

It trains the network's filters several times sooner than Adam does.
"""

from dataclasses import dataclass, field

import numpy as np

from skcfa._kernels.polar import orthogonalize
from skcfa._priors.steps import Weights

# Factors on the rate. The pretrained network's last filters are small, as the noise is.
_RATES = {"thresholds": 1.5, "thresholds of codes": 0.75, "last": 0.1, "filters": 2, "coder": 0.5}


@dataclass
class Muon:
    """Moves a network's weights. The thresholds, which are no matrix, follow their signs."""

    momentum: float = 0.9
    means: Weights = field(default_factory=dict)

    def step(self, weights: Weights, gradient: Weights, rate: float, decay: float = 0.0) -> Weights:
        """Move the weights that have a gradient against it, and shrink them by ``rate · decay``."""
        moved = dict(weights)
        for name, slope in gradient.items():
            mean = self.means[name] = self.momentum * self.means.get(name, 0) + slope
            ahead, kind = slope + self.momentum * mean, name.rstrip("0123456789")
            if kind.startswith("thresholds"):
                change = np.sign(ahead)
            elif kind == "filters":
                change = orthogonalize(ahead.reshape(*ahead.shape[:2], -1))
            else:
                count = len(ahead) if ahead.ndim > 2 else 1
                change = orthogonalize(ahead.reshape(count, -1, ahead.shape[-1]))
            change = rate * _RATES.get(kind, 1) * change.reshape(ahead.shape)
            moved[name] = weights[name] - (change + rate * decay * weights[name])
        return moved
