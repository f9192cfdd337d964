"""The step for clean images: ``½‖x - T z‖² + λ‖z‖₁``, with one FFT per image."""

import numpy as np

from skcfa._convolution.gram import Spectrum
from skcfa._convolution.operator import Convolution
from skcfa._runtime.types import Array, Shape
from skcfa._solvers.admm import Settings, State, Step
from skcfa.sensing._sensor import Sensor


def choose_eta(filters: Array, alpha: float) -> float:
    """Return an η that converges fast on images whose peak is about 1.

    The codes are smaller, and so must the threshold λ/η be, the more the filters overlap.
    """
    overlap = Spectrum(
        Convolution(filters, (filters.shape[0] * filters.shape[2], 1, 1), padded=True)
    )
    return float(max(alpha, 1e-4) ** 0.75 * 0.55 * np.sqrt(max(overlap.gram.max(), 1e-12)))


class DirectStep(Step):
    """The image lies on a padded grid, whose other pixels are unknowns that cost nothing."""

    def __init__(self, filters: Array, shape: Shape, settings: Settings) -> None:
        self.convolution, self.settings = Convolution(filters, shape, padded=True), settings
        self._basis = Spectrum(self.convolution)
        self._inverses = [
            (1 / (step * self._basis.gram + settings.eta)).astype(filters.dtype)
            for step in settings.steps()
        ]
        self._margin = np.ones(self.convolution.grid, filters.dtype)
        self._margin[self.convolution.window] = 0

    def _precondition(self, images: Array, stage: int) -> Array:
        coefficients = self._basis.forward(images)
        coefficients *= self._inverses[stage]
        return self._basis.inverse(coefficients)

    def start(self, data: Array) -> State:
        """Return the first state for some images."""
        target = np.zeros((len(data), *self.convolution.grid), self.convolution.dtype)
        target[self.convolution.window] = data
        return {"target": target, "dual": self._precondition(target, 0)}

    def update(
        self, state: State, ahead: Array, sensor: Sensor | None, stage: int, relaxation: float
    ) -> None:
        # Inside the image ηp is the residual; in the margin it is the step of the free pixels.
        residual = self.settings.eta * state["dual"]
        unexplained = state["target"] - ahead - residual
        residual *= self._margin
        unexplained -= residual
        state["target"] -= relaxation * residual
        state["dual"] += relaxation * self._precondition(unexplained, stage)

    def misfit(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        window = self.convolution.window
        return np.asarray(state["target"][window] - synthesis[window])
