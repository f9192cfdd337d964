"""The step for the paper's objective on small images: ``½‖y - A T z‖² + λ‖z‖₁``."""

import numpy as np

from skcfa._dictionary.admm import Settings, State, Step
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.gram import dense_gram
from skcfa._kernels.matrix import Matrix, invert
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor, measure_covariance


class ClosedFormStep(Step):
    """The paper's conjugate gradients become one product with ``(A T Tᵀ Aᵀ + η)⁻¹``.

    A is taken with columns of norm 1 on average, as in the paper, and ``p = Aᵀ q``.
    """

    def __init__(self, filters: Array, sensor: Sensor, settings: Settings) -> None:
        self.convolution, self.settings = Convolution(filters, sensor.shape), settings
        self._energy = float(np.squeeze(sensor.column_energy))
        _, gram = measure_covariance(sensor, dense_gram(filters, sensor.shape))
        noise = settings.eta * self._energy * np.eye(len(gram))
        self._inverses = [Matrix(invert(step * gram + noise)) for step in settings.steps()]

    def start(self, data: Array, sensor: Sensor) -> State:
        """Return the first state for some measurements."""
        q = self._inverses[0](data)
        return {"data": data, "q": q, "dual": sensor.adjoint(q)}

    def update(
        self, state: State, ahead: Array, sensor: Sensor | None, stage: int, relaxation: float
    ) -> None:
        assert sensor is not None
        noise = self.settings.eta * self._energy * state["q"]
        state["q"] += relaxation * self._inverses[stage](
            state["data"] - sensor.forward(ahead) - noise
        )
        state["dual"] = sensor.adjoint(state["q"])

    def misfit(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        assert sensor is not None
        return np.asarray((state["data"] - sensor.forward(synthesis)) / self._energy**0.5)
