"""Sensing by a linear operator, known only through its products."""

from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse.linalg import LinearOperator

from skcfa._runtime.geometry import to_planar, to_rows
from skcfa._runtime.memo import Lock
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._dense import DenseSensor
from skcfa.sensing._sensor import Sensor

#: Up to this many pixels, an operator's matrix is worth building: it is then solved exactly.
SMALL_OPERATOR = 1024
_LOCKS: WeakValueDictionary[int, Lock] = WeakValueDictionary()
_REGISTRY_LOCK = Lock()


class Serialized:
    """A user's operator, which may keep buffers: one thread calls it at a time, with copies."""

    def __init__(self, operator: LinearOperator) -> None:
        self._operator, self.shape = operator, operator.shape
        with _REGISTRY_LOCK:
            self._lock = _LOCKS.setdefault(id(operator), Lock())

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._operator,)

    def _apply(self, name: str, columns: Array) -> Array:
        with self._lock:
            result = np.array(getattr(self._operator, f"{name}mat")(columns.copy("K")))
            if len(result.T) > 1 and (result == result[:, :1]).all():
                # SciPy gathers the results of ``matvec`` before it copies them out of their buffer.
                apply = getattr(self._operator, f"{name}vec")
                result = np.array(
                    [np.array(apply(column.copy())).ravel() for column in columns.T]
                ).T
        return result

    def matmat(self, pixels: Array) -> Array:
        """Return ``A pixels``."""
        return self._apply("mat", pixels)

    def rmatmat(self, measurements: Array) -> Array:
        """Return ``Aᵀ measurements``."""
        return self._apply("rmat", measurements)


class OperatorSensor(Sensor):
    """Anything with SciPy's ``matmat`` and ``rmatmat``, over row-major pixels."""

    def __init__(self, operator: LinearOperator, shape: Shape) -> None:
        self._operator, self.shape, self.n_measurements = operator, shape, operator.shape[0]
        probes = np.random.RandomState(0).choice([-1.0, 1.0], (self.n_measurements, 3))
        try:
            back = np.asarray(operator.rmatmat(probes))
        except (NotImplementedError, TypeError) as error:
            raise ValueError("The sensing operator has no adjoint. Give it an rmatvec.") from error
        again = np.asarray(operator.matmat(back))
        if np.iscomplexobj(again) or not np.isfinite(again).all() or not back.any():
            raise ValueError("The sensing operator must give real, finite values, not all zero.")
        energy = float(np.sum(back**2))
        if abs(np.sum(probes * again) - energy) > 1e-2 * energy:
            raise ValueError("The sensing operator's rmatvec is not the adjoint of its matvec.")
        self.gain = float(np.sqrt(energy / probes.size))
        if np.allclose(again / self.gain**2, probes, atol=1e-4):
            self.row_energy = np.ones(self.n_measurements, np.float32)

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
