"""The quadratic step for a Gaussian whose covariance is diagonal in a basis that bounds T Tᵀ."""

from typing import Protocol

import numpy as np

from skcfa._kernels.convolution import Convolution
from skcfa._kernels.gram import Basis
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


class Preconditioner(Protocol):
    """The products with a Gaussian's covariance C that ADMM needs, in a basis that suits them."""

    convolution: Convolution
    #: K = (step · T Tᵀ + weight · C + image_step)⁻¹, for each step of the schedule.
    inverses: list[Map]
    #: The term ``step · T Tᵀ`` of each.
    grams: list[Map]

    def change(self, unexplained: Array, dual: Array, stage: int) -> Array:
        """Return ``K (unexplained - weight · C dual)``."""

    def forward(self, images: Array) -> Array:
        """Return the images' coefficients in the basis."""

    def inverse(self, coefficients: Array) -> Array:
        """Undo ``forward``."""
