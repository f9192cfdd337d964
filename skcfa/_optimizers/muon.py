"""The Muon optimiser (Jordan et al., 2024): momentum whose singular values are set to about 1.

It trains the denoisers' filters several times sooner than Adam does.
"""

from dataclasses import dataclass, field

import numpy as np

from skcfa._kernels.polar import orthogonalize
from skcfa._runtime.types import Weights

#: Factors on the rate, by the name of a denoiser's weights without the number of their scale. The
#: pretrained network's last filters are small, because the noise that they predict is.
_RATES = {"thresholds": 1.5, "thresholds of codes": 0.75, "last": 0.1, "filters": 2, "coder": 0.5}
_WARM_UP = 10  # Steps.


@dataclass
class Muon:
    """Muon on a denoiser's weights. The rate warms up, and then falls linearly to zero.

    Thresholds are not matrices, so they follow the sign of their momentum instead.
    """

    rate: float
    n_steps: int
    momentum: float = 0.9
    #: Each step shrinks the weights by the rate times this.
    decay: float = 0.0
    #: The state: the number of steps taken, and the running sums of the gradients.
    done: int = 0
    sums: Weights = field(default_factory=dict)

    def current_rate(self) -> float:
        """Return the learning rate of the next step."""
        warming = (self.done + 1) / min(_WARM_UP, self.n_steps)
        return self.rate * min(warming, 1 - self.done / self.n_steps)

    def step(self, weights: Weights, gradient: Weights) -> Weights:
        """Return the weights after one step against their gradient."""
        rate = self.current_rate()
        self.done += 1
        moved = dict(weights)
        for name, slope in gradient.items():
            self.sums[name] = self.momentum * self.sums.get(name, 0) + slope
            ahead = slope + self.momentum * self.sums[name]
            kind = name.rstrip("0123456789")
            if kind.startswith("thresholds"):
                change = np.sign(ahead)
            elif kind == "filters":
                change = orthogonalize(ahead.reshape(*ahead.shape[:2], -1))
            else:
                n_matrices = len(ahead) if ahead.ndim > 2 else 1
                change = orthogonalize(ahead.reshape(n_matrices, -1, ahead.shape[-1]))
            change = rate * _RATES.get(kind, 1) * change.reshape(ahead.shape)
            moved[name] = weights[name] - (change + rate * self.decay * weights[name])
        return moved
