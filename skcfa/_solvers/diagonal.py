"""The quadratic step for a Gaussian whose covariance is diagonal in a basis that bounds T Tᵀ."""

import numpy as np

from skcfa._convolution.gram import Basis
from skcfa._convolution.operator import Convolution
from skcfa._priors.protocols import Map
from skcfa._runtime.types import Array


class DiagonalPreconditioner:
    """``power`` is each coefficient's variance, times the Gaussian's weight."""

    def __init__(
        self,
        convolution: Convolution,
        basis: Basis,
        power: Array | float,
        image_step: float,
        steps: list[float],
    ) -> None:
        self.convolution, self._basis, self._power = (
            convolution,
            basis,
            np.asarray(power, np.float32),
        )
        self.grams: list[Map] = [(step * basis.gram).astype(np.float32).__mul__ for step in steps]
        self.inverses: list[Map] = [
            (1 / (step * basis.gram + power + image_step)).astype(np.float32).__mul__
            for step in steps
        ]

    def change(self, unexplained: Array, dual: Array, stage: int) -> Array:
        return self.inverses[stage](unexplained - self._power * dual)

    def forward(self, images: Array) -> Array:
        return self._basis.forward(images)

    def inverse(self, coefficients: Array) -> Array:
        return self._basis.inverse(coefficients)
