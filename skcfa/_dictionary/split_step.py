"""The ADMM step for any sensing at any size.

The model is ``y = A x + noise`` and ``x = mean + T z``. The image x is a variable of its own, with
one dual, p, for the model and one, q, for the measurements. So the sensing is needed only as A, Aᵀ
and (A Aᵀ + shift)⁻¹, and the factorisation does not depend on it.
"""

import numpy as np

from skcfa._dictionary.admm import Settings, State, Step
from skcfa._dictionary.preconditioner import Preconditioner
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor


class SplitStep(Step):
    """Its estimate is ``T z``, and it stops by the objective: as the paper's problem needs."""

    def __init__(
        self, preconditioner: Preconditioner, settings: Settings, image_step: float = 1.0
    ) -> None:
        self.convolution, self.settings = preconditioner.convolution, settings
        self._basis = preconditioner
        self._image_step = image_step  # The reciprocal of the ADMM penalty on x.

    def _pad(self, images: Array) -> Array:
        (_, h, w), (_, height, width) = self.convolution.shape, self.convolution.grid
        top, left = (part.start or 0 for part in self.convolution.window[1:])
        margins = [(0, 0), (0, 0), (top, height - h - top), (left, width - w - left)]
        return np.pad(images.astype(np.float32), margins, "symmetric")

    def start(self, data: Array, estimate: Array, mean: Array, variance: Array) -> State:
        """Return the first state, given a first estimate, the model's mean and the noise's."""
        image, mean = self._pad(estimate), self._pad(mean)
        coefficients = self._basis.inverses[0](self._basis.forward(image - mean))
        return {
            "data": data,
            "image": image,
            "mean": mean,
            "coefficients": coefficients,
            "dual": self._basis.inverse(coefficients).copy(),
            "q": np.zeros_like(data),
            "variance": variance,
        }

    def update(
        self, state: State, ahead: Array, sensor: Sensor | None, stage: int, relaxation: float
    ) -> None:
        assert sensor is not None
        self._pass(state, state["mean"] + ahead, None, sensor, stage, relaxation)

    def _prox(self, state: State, images: Array) -> Array:
        return images

    def _pass(
        self,
        state: State,
        model: Array,
        owed: Array | None,
        sensor: Sensor,
        stage: int,
        relaxation: float,
    ) -> Array:
        """Move the image and both duals; return the change of p, before it is relaxed."""
        basis, window, step, q = self._basis, self.convolution.window, self._image_step, state["q"]
        image = state["image"] - step * state["dual"]
        image[window] = self._prox(state, image[window] + sensor.adjoint(step * q))

        moved = image - state["image"]
        image += moved
        shift = state["variance"] / step
        missed = state["data"] - sensor.forward(image[window]) - state["variance"] * q
        image -= model
        image[window] += sensor.adjoint(sensor.solve(missed, shift))
        unexplained = basis.forward(image)
        if owed is not None:
            unexplained -= owed
        change = basis.change(unexplained, state["coefficients"], stage)
        dual_change = basis.inverse(change)

        q += relaxation * sensor.solve(missed / step + sensor.forward(dual_change[window]), shift)
        state["coefficients"] += relaxation * change
        state["dual"] += relaxation * dual_change
        state["image"] += relaxation * moved
        return change

    def misfit(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        assert sensor is not None
        misfit = state["data"] - sensor.forward(synthesis[self.convolution.window])
        return np.asarray(misfit / np.sqrt(sensor.column_energy))
