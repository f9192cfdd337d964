"""The ADMM steps for the paper's objective, ``½‖y - A T z‖² + alpha ‖z‖₁``.

As in the paper, A is taken to have columns of norm 1 on average. q is the dual variable of the
measurements.
"""

import numpy as np

from skcfa._dictionary.admm import Schedule, State, Step
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.gram import Spectrum, dense_gram
from skcfa._kernels.matrix import Matrix, invert
from skcfa._priors.stationary import Stationary
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor, measure_covariance


class ClosedFormStep(Step):
    """The exact step, for small images: one product with ``(A T Tᵀ Aᵀ + η)⁻¹``.

    It takes the place of the paper's conjugate gradients. The dual of the image is ``p = Aᵀ q``.
    """

    def __init__(self, filters: Array, sensor: Sensor, schedule: Schedule) -> None:
        self.convolution = Convolution(filters, sensor.shape)
        self.schedule = schedule
        self._sensor = sensor
        self._energy = float(np.squeeze(sensor.column_energy))
        _, gram = measure_covariance(sensor, dense_gram(filters, sensor.shape))
        ridge = schedule.eta * self._energy * np.eye(len(gram))
        self._inverses = [Matrix(invert(step * gram + ridge)) for step in schedule.steps()]

    def start(self, data: Array) -> State:
        """Return the first state for some whitened measurements."""
        q = self._inverses[0](data)
        return {"data": data, "q": q, "dual": self._sensor.adjoint(q)}

    def update(self, state: State, ahead: Array, stage: int, relaxation: float) -> None:
        noise = self.schedule.eta * self._energy * state["q"]
        unexplained = state["data"] - self._sensor.forward(ahead) - noise
        state["q"] += relaxation * self._inverses[stage](unexplained)
        state["dual"] = self._sensor.adjoint(state["q"])

    def residual(self, state: State, synthesis: Array) -> Array:
        return np.asarray((state["data"] - self._sensor.forward(synthesis)) / self._energy**0.5)


class SplitStep(Step):
    """The step for any size, in which the image x is a variable of its own.

    The constraints are ``y = A x + noise``, with the dual q, and ``x = T z``, with the dual p. The
    sensing is then needed only as A, Aᵀ and ``(A Aᵀ + shift)⁻¹``, and T Tᵀ only through a bound
    that the Fourier transform diagonalises.
    """

    def __init__(self, filters: Array, sensor: Sensor, schedule: Schedule) -> None:
        self.convolution = Convolution(filters, sensor.shape, padded=True)
        self.schedule = schedule
        self._sensor = sensor
        self._variance = np.full((1, 1), schedule.eta * sensor.column_energy, np.float32)
        self._basis = Spectrum(self.convolution)
        self._inverses = [
            (1 / (step * self._basis.gram + 1)).astype(np.float32) for step in schedule.steps()
        ]

    def _pad(self, images: Array) -> Array:
        _, h, w = self.convolution.shape
        _, height, width = self.convolution.grid
        top, left = (part.start or 0 for part in self.convolution.window[1:])
        margins = [(0, 0), (0, 0), (top, height - h - top), (left, width - w - left)]
        return np.pad(images.astype(np.float32), margins, "symmetric")

    def _precondition(self, images: Array, stage: int) -> Array:
        return self._basis.inverse(self._inverses[stage] * self._basis.forward(images))

    def start(self, data: Array) -> State:
        """Return the first state for some whitened measurements."""
        image = self._pad(Stationary().estimate(data, self._sensor))
        dual = self._precondition(image, 0).copy()
        return {"data": data, "image": image, "dual": dual, "q": np.zeros_like(data)}

    def update(self, state: State, ahead: Array, stage: int, relaxation: float) -> None:
        sensor = self._sensor
        variance = self._variance
        window = self.convolution.window
        image = state["image"] - state["dual"]
        image[window] += sensor.adjoint(state["q"])
        moved = image - state["image"]
        image += moved
        residual = state["data"] - sensor.forward(image[window]) - variance * state["q"]
        image -= ahead
        image[window] += sensor.adjoint(sensor.solve(residual, variance))
        dual_change = self._precondition(image, stage)
        residual += sensor.forward(dual_change[window])
        state["q"] += relaxation * sensor.solve(residual, variance)
        state["dual"] += relaxation * dual_change
        state["image"] += relaxation * moved

    def residual(self, state: State, synthesis: Array) -> Array:
        residual = state["data"] - self._sensor.forward(synthesis[self.convolution.window])
        return np.asarray(residual / np.sqrt(self._sensor.column_energy))
