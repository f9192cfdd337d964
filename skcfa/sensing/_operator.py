"""The sensor of an operator that is known only through its products."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from skcfa._runtime.arrays import to_complex, to_real
from skcfa._runtime.geometry import to_planar, to_rows
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._dense import DenseSensor
from skcfa.sensing._sensor import Sensor

#: Up to this many pixels, an operator's matrix is worth building: it is then solved exactly.
SMALL_OPERATOR = 1024
_SKETCH = 12


class RealParts:
    """A complex operator over real images, as a real one."""

    def __init__(self, operator: LinearOperator) -> None:
        self._operator = operator
        self.shape = (2 * operator.shape[0], operator.shape[1])

    def matmat(self, pixels: Array) -> Array:
        """Return ``A pixels``."""
        return to_real(self._operator.matmat(pixels).T + 0j).T

    def rmatmat(self, measurements: Array) -> Array:
        """Return ``Aᵀ measurements``."""
        return np.asarray(2 * self._operator.rmatmat(to_complex(measurements.T).T).real)


class OperatorSensor(Sensor):
    """Anything with SciPy's ``matmat`` and ``rmatmat``, over row-major pixels."""

    def __init__(self, operator: LinearOperator, shape: Shape) -> None:
        self._operator = operator
        self.shape = shape
        self.n_measurements = operator.shape[0]
        probes = np.random.RandomState(0).choice([-1.0, 1.0], (self.n_measurements, 3))
        try:
            back = np.asarray(operator.rmatmat(probes))
        except (NotImplementedError, TypeError) as error:
            raise ValueError("The sensing operator has no adjoint. Give it an rmatvec.") from error
        again = np.asarray(operator.matmat(back))
        if np.iscomplexobj(again) or not np.isfinite(again).all() or not back.any():
            raise ValueError(
                "The sensing operator must give finite values, not all zero, and complex ones "
                "only if its dtype is complex."
            )
        energy = float(np.sum(back**2))
        if abs(np.sum(probes * again) - energy) > 1e-2 * energy:
            raise ValueError("The sensing operator's rmatvec is not the adjoint of its matvec.")
        self.gain = float(np.sqrt(energy / probes.size))
        if np.allclose(again / self.gain**2, probes, atol=1e-4):
            self.row_energy = np.ones(self.n_measurements, np.float32)
        elif np.allclose(again * probes, (again * probes)[:, :1], atol=1e-5 * self.gain**2):
            diagonal = np.maximum((again * probes)[:, 0] / self.gain**2, 0)
            self.row_energy = diagonal.astype(np.float32)

    def _sketch(self) -> tuple[Array, Array, Array]:
        """Return the rows' norms, and the leading eigenpairs of A Aᵀ once those are divided out."""
        rng = np.random.RandomState(0)
        count = min(_SKETCH, self.n_measurements)
        signs = rng.choice(np.array([-1, 1], np.float32), (_SKETCH, *self.shape))
        norms = np.sqrt(np.mean(self.forward(signs) ** 2, axis=0))
        # There are few probes, so differences that chance could explain are ignored.
        norms = np.maximum(norms, 0.01) if norms.std() > 0.3 * norms.mean() else 1 + 0 * norms
        image = rng.standard_normal((count, self.n_measurements)).astype(np.float32)
        for _ in range(3):
            basis = np.linalg.qr(image.T)[0].T
            image = self.forward(self.adjoint(basis / norms)) / norms
        values, vectors = np.linalg.eigh(image @ basis.T)
        return norms, np.maximum(values, 1e-6), vectors.T @ basis

    def precondition(self, right: Array, shift: Array) -> Array:
        """Even out the rows' norms, and bring the largest eigenvalues down to the next."""
        if self.row_energy is not None:
            return super().precondition(right, shift)
        norms, values, vectors = self.memo.get("sketch", self._sketch)
        scale = 1 / np.sqrt(norms**2 + shift)
        factors = (values[0] + shift) / (values + shift) - 1
        along = ((right * scale)[:, None] @ vectors.T)[:, 0] * factors
        return np.asarray((right * scale + (along[:, None] @ vectors)[:, 0]) * scale)

    def forward(self, images: Array) -> Array:
        return np.ascontiguousarray(
            self._operator.matmat(to_rows(images).T).T / self.gain, np.float32
        )

    def adjoint(self, measurements: Array) -> Array:
        rows = np.asarray(self._operator.rmatmat(measurements.T)).T / self.gain
        return np.ascontiguousarray(to_planar(rows, self.shape), np.float32)


def factor_operator(operator: LinearOperator, shape: Shape) -> Sensor:
    """Return the operator's sensor, by way of its matrix where that is quicker."""
    sensor = OperatorSensor(operator, shape)
    if operator.shape[1] <= SMALL_OPERATOR and sensor.row_energy is None:
        return DenseSensor(operator.matmat(np.eye(operator.shape[1])), shape)
    return sensor
