"""Matrices and other libraries' operators, wrapped as sensings."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skcfa._runtime.arrays import to_real
from skcfa._runtime.memo import lock_for
from skcfa._runtime.types import Array
from skcfa.sensing._base import Sensing
from skcfa.sensing._dense import DenseSensor
from skcfa.sensing._sensor import Sensor


class MatrixSensing(Sensing):
    """A dense or sparse matrix of shape ``(n_measurements, n_pixels)``."""

    fixes_shape = False

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        super().__init__(matrix.shape[1:], matrix.shape[0], matrix.dtype)

    def forward(self, images: Array) -> Array:
        return np.asarray(self.matrix @ images.T).T

    def backward(self, measurements: Array) -> Array:
        return np.asarray(self.matrix.T @ measurements.T.conj()).T.conj()

    def factor(self) -> Sensor:
        if sparse.issparse(self.matrix):
            return super().factor()
        return DenseSensor(to_real(self.matrix.T).T, self.planar_shape)

    def as_given(self) -> Any:
        return self.matrix


class OperatorSensing(Sensing):
    """Any object with the ``shape``, ``dtype``, ``matmat`` and ``rmatmat`` of a SciPy operator.

    It may reuse its buffers, so one thread calls it at a time, and its arrays are copied.
    """

    fixes_shape = False

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        n_measurements, n_pixels = operator.shape
        super().__init__((n_pixels,), n_measurements, operator.dtype)

    def forward(self, images: Array) -> Array:
        return self._apply(self.operator.matmat, "matvec", images)

    def backward(self, measurements: Array) -> Array:
        return self._apply(self.operator.rmatmat, "rmatvec", measurements)

    def _apply(self, to_matrix: Callable[[Array], Array], to_vector: str, rows: Array) -> Array:
        with lock_for(self.operator):
            results = np.array(to_matrix(rows.T.copy("K"))).T
            if len(results) > 1 and (results == results[0]).all():
                # SciPy collects the results of ``matvec`` without copying them, so if they share a
                # buffer they all end up equal to the last.
                apply = getattr(self.operator, to_vector)
                results = np.array([np.array(apply(row.copy())).ravel() for row in rows])
        return results

    def as_given(self) -> Any:
        return self.operator
