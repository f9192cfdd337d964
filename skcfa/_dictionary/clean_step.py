"""The step for clean images: ``½‖x - T z‖² + λ‖z‖₁``, with one change of basis per image."""

import numpy as np

from skcfa._dictionary.admm import Settings, State, Step
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.gram import Separable, Spectrum, suits_separable
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._sensor import Sensor

_FIRST = 2.2


def _overlap(filters: Array) -> float:
    shape = filters.shape[0] * filters.shape[2], 1, 1
    return float(max(Spectrum(Convolution(filters, shape, padded=True)).gram.max(), 1e-12))


def choose_eta(filters: Array, alpha: float) -> float:
    """Return one η that converges fast on images whose peak is about 1.

    The codes are smaller, and so must the threshold λ/η be, the more the filters overlap.
    """
    return float(max(alpha, 1e-4) ** 0.75 * 0.55 * np.sqrt(_overlap(filters)))


def schedule_eta(filters: Array, alpha: float, shape: Shape) -> tuple[float, float]:
    """Return a first η, which explains an image soon, and a last, which thins its codes soon.

    A margin settles at a rate of η over the filters' overlap, and so needs more at the end.
    """
    overlap, energy = _overlap(filters), np.sum(filters**2) / np.prod(filters.shape[:2])
    steady, unit = 0.55 * overlap**0.5, max(alpha, 1e-4) ** 0.75
    last = min(steady, 2.1 * overlap**0.2 * energy**0.3 or steady)
    last = last if suits_separable(shape) else (last * steady) ** 0.5
    return float(unit * _FIRST * steady), float(unit * last)


class DirectStep(Step):
    """Unless ``separable``, the image has a margin of pixels that are unknown, and cost nothing."""

    def __init__(self, filters: Array, shape: Shape, settings: Settings, separable: bool) -> None:
        self.convolution = convolution = Convolution(filters, shape, padded=not separable)
        self.settings, ridge = settings, settings.eta / max(settings.steps())
        self._basis = Separable(convolution, ridge) if separable else Spectrum(convolution)
        self._inverses = [
            (1 / (step * self._basis.gram + settings.eta)).astype(filters.dtype)
            for step in settings.steps()
        ]
        rows, columns = convolution.window[1:]
        margins = (
            np.s_[: rows.start, :],
            np.s_[rows.stop :, :],
            np.s_[rows, : columns.start],
            np.s_[rows, columns.stop :],
        )
        self._margins = [] if separable else [(..., *margin) for margin in margins]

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
        for margin in self._margins:
            unexplained[margin] -= residual[margin]
            state["target"][margin] -= relaxation * residual[margin]
        state["dual"] += relaxation * self._precondition(unexplained, stage)

    def misfit(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        window = self.convolution.window
        return np.asarray(state["target"][window] - synthesis[window])
