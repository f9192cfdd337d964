"""The step for the paper's objective on small images: ``½‖y - A T z‖² + λ‖z‖₁``."""

import numpy as np
from scipy import linalg

from skcfa._convolution.gram import dense_gram
from skcfa._convolution.matrix import Matrix
from skcfa._convolution.operator import Convolution
from skcfa._solvers.admm import Settings, State, Step
from skcfa._solvers.direct import choose_eta
from skcfa._typing import Array
from skcfa.sensing._sensor import Sensor


def choose_sensing_eta(filters: Array, alpha: float) -> float:
    """Return an η for the paper's objective, which converges best below that for clean images."""
    return choose_eta(filters, alpha) / 2


def invert(matrix: Array) -> Array:
    """Invert a positive definite matrix."""
    factor, _ = linalg.cho_factor(matrix.T, lower=True, check_finite=False)
    lower = np.tril(linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0])
    return np.asarray(lower + np.tril(lower, -1).T)


def measure_covariance(sensor: Sensor, covariance: Array) -> tuple[Array, Array]:
    """Return ``C Aᵀ``, and ``A C Aᵀ`` with a ridge that covers float32's rounding."""
    cross = sensor.forward(covariance.astype(np.float32).reshape(-1, *sensor.shape))
    gram = sensor.forward(cross.T.reshape(-1, *sensor.shape)).astype(np.float64)
    ridge = 1e-5 * np.diag(gram) + 1e-5 * np.diag(gram).mean() + 1e-12
    return cross, (gram + gram.T) / 2 + np.diag(ridge)


class ClosedFormStep(Step):
    """The paper's conjugate gradients become one product with ``(A T Tᵀ Aᵀ + η)⁻¹``.

    A is taken with columns of norm 1 on average, as in the paper, and ``p = Aᵀ q``.
    """

    def __init__(self, filters: Array, sensor: Sensor, settings: Settings) -> None:
        self.convolution, self.settings = Convolution(filters, sensor.shape), settings
        self._energy = float(np.squeeze(sensor.column_energy))
        _, gram = measure_covariance(sensor, dense_gram(filters, sensor.shape))
        noise = settings.eta * self._energy * np.eye(len(gram))
        self._inverses = [Matrix(invert(length * gram + noise)) for length in settings.steps()]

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
