"""The quadratic step for a Gaussian whose covariance is diagonal in a basis that bounds T Tᵀ."""

import numpy as np

from skcfa._kernels.convolution import Convolution
from skcfa._kernels.gram import Basis
from skcfa._priors.protocols import Map
from skcfa._runtime.types import Array


class Preconditioner:
    """``power`` is each coefficient's variance, times the Gaussian's weight: the diagonal of C."""

    def __init__(
        self,
        convolution: Convolution,
        basis: Basis,
        power: Array | float,
        image_step: float,
        steps: list[float],
    ) -> None:
        self.convolution, self._basis = convolution, basis
        self._power = np.asarray(power, np.float32)
        #: The term ``step · T Tᵀ``, and K = (that + C + image_step)⁻¹, for each of the steps.
        self.grams: list[Map] = [(step * basis.gram).astype(np.float32).__mul__ for step in steps]
        self.inverses: list[Map] = [
            (1 / (step * basis.gram + power + image_step)).astype(np.float32).__mul__
            for step in steps
        ]

    def change(self, unexplained: Array, dual: Array, stage: int) -> Array:
        """Return ``K (unexplained - C dual)``."""
        return self.inverses[stage](unexplained - self._power * dual)

    def forward(self, images: Array) -> Array:
        """Return the images' coefficients in the basis."""
        return self._basis.forward(images)

    def inverse(self, coefficients: Array) -> Array:
        """Undo ``forward``."""
        return self._basis.inverse(coefficients)
