"""Sensing by a linear operator, known only through its products."""

from typing import Any

import numpy as np

from skcfa._geometry import to_planar, to_rows
from skcfa._typing import Array, Shape
from skcfa.sensing._sensor import Sensor


class OperatorSensor(Sensor):
    """Anything with SciPy's ``matmat`` and ``rmatmat``, over row-major pixels."""

    def __init__(self, operator: Any, shape: Shape) -> None:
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
