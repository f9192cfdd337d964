"""The ADMM step for clean images, ``½‖x - T z‖² + alpha ‖z‖₁``, and the choice of its η."""

import numpy as np

from skcfa._dictionary.admm import Schedule, State, Step
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.gram import Separable, Spectrum, suits_separable
from skcfa._runtime.types import Array, Shape

_FIRST_ETA = 2.2  # A schedule's first η, over the best constant one.


def _overlap(filters: Array) -> float:
    """Return the filters' greatest total power at any frequency: about the norm of T Tᵀ."""
    shape = filters.shape[0] * filters.shape[2], 1, 1
    return float(max(Spectrum(Convolution(filters, shape, padded=True)).gram.max(), 1e-12))


def choose_eta(filters: Array, alpha: float) -> float:
    """Return a constant η that converges fast on images whose peak is about 1.

    The more the filters overlap, the smaller the codes are, and the smaller the threshold ``alpha /
    η`` must be.
    """
    return float(max(alpha, 1e-4) ** 0.75 * 0.55 * np.sqrt(_overlap(filters)))


def schedule_eta(filters: Array, alpha: float, shape: Shape) -> tuple[float, float]:
    """Return the first and the last η of a falling schedule.

    A large η fits the image quickly, and a small one makes its codes sparse quickly. A padded
    image's margin converges at a rate of η over the filters' overlap, so it needs a larger last η.
    """
    overlap = _overlap(filters)
    energy = np.sum(filters**2) / np.prod(filters.shape[:2])
    steady = 0.55 * overlap**0.5
    unit = max(alpha, 1e-4) ** 0.75
    last = min(steady, 2.1 * overlap**0.2 * energy**0.3 or steady)
    last = last if suits_separable(shape) else (last * steady) ** 0.5
    return float(unit * _FIRST_ETA * steady), float(unit * last)


class CleanStep(Step):
    """The step in a basis that nearly diagonalises T Tᵀ.

    With ``separable``, that basis fits the image's edges. Otherwise it is Fourier's, and the image
    gets a margin of unknown pixels, which the data term ignores.
    """

    def __init__(self, filters: Array, shape: Shape, schedule: Schedule, separable: bool) -> None:
        self.convolution = convolution = Convolution(filters, shape, padded=not separable)
        self.schedule = schedule
        ridge = schedule.eta / max(schedule.steps())
        self._basis = Separable(convolution, ridge) if separable else Spectrum(convolution)
        self._inverses = [
            (1 / (step * self._basis.gram + schedule.eta)).astype(filters.dtype)
            for step in schedule.steps()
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

    def update(self, state: State, ahead: Array, stage: int, relaxation: float) -> None:
        # Inside the image ηp is the residual; in the margin it is the step of the free pixels.
        residual = self.schedule.eta * state["dual"]
        unexplained = state["target"] - ahead - residual
        for margin in self._margins:
            unexplained[margin] -= residual[margin]
            state["target"][margin] -= relaxation * residual[margin]
        state["dual"] += relaxation * self._precondition(unexplained, stage)

    def residual(self, state: State, synthesis: Array) -> Array:
        window = self.convolution.window
        return np.asarray(state["target"][window] - synthesis[window])
