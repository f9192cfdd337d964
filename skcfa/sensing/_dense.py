"""Sensing by a matrix small enough to hold and to factor."""

from contextlib import nullcontext

import numpy as np

from skcfa._kernels.matrix import Matrix
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.geometry import to_planar
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._sensor import Sensor

_WORTH_THREADS = 1000  # A matrix with fewer rows is factored on one thread.


def require_dense(n_measurements: int, n_pixels: int) -> None:
    """Refuse a matrix that, with its factors, would not fit in memory."""
    require_memory(
        32.0 * n_measurements * (n_pixels + n_measurements),
        f"A dense {n_measurements:,} by {n_pixels:,} sensing matrix and its factors",
        'Use sensing="hadamard", a BlockSensing or a LinearOperator, which need no matrix.',
    )


def gaussian_matrix(n_measurements: int, n_pixels: int, seed: int) -> Array:
    """Draw the paper's matrix: Gaussian, with columns of norm 1."""
    require_dense(n_measurements, n_pixels)
    # NumPy guarantees RandomState's stream for good, and Generator's not.
    matrix = np.random.RandomState(seed).standard_normal((n_measurements, n_pixels))
    return np.asarray(matrix / np.linalg.norm(matrix, axis=0))


class DenseSensor(Sensor):
    """A matrix over row-major pixels, rotated onto its left singular vectors."""

    def __init__(self, matrix: Array, shape: Shape, gain: float | None = None) -> None:
        require_dense(*matrix.shape)
        self.shape = shape
        self.n_measurements = len(matrix)
        matrix = to_planar(np.asarray(matrix, np.float64), shape).reshape(len(matrix), -1)
        gram = matrix @ matrix.T
        energy = np.diag(gram)
        rotation = np.eye(len(gram))
        # If the rows are already orthogonal, the singular vectors are arbitrary, so none are used.
        if np.abs(gram - np.diag(energy)).max() > 1e-5 * energy.max():
            with one_blas_thread() if len(gram) < _WORTH_THREADS else nullcontext():
                energy, rotation = np.linalg.eigh(gram)
        # The other directions, such as the difference of two repeated rows, hold only noise.
        seen = energy > 1e-11 * energy.max()
        self.gain = gain or float(np.sqrt(np.median(energy[seen])))
        rows = (rotation * (seen / self.gain)).T @ matrix
        self.row_energy = (energy * seen / self.gain**2).astype(np.float32)
        self._rotate = Matrix(rotation, np.float64)
        self._forward = Matrix(rows.T)
        self._adjoint = Matrix(rows)

    def forward(self, images: Array) -> Array:
        return self._forward(images)

    def adjoint(self, measurements: Array) -> Array:
        return self._adjoint(measurements).reshape(-1, *self.shape)

    def prepare(self, measurements: Array) -> Array:
        return super().prepare(self._rotate(measurements))

    def restore(self, data: Array) -> Array:
        inverse = self.memo.get("inverse", lambda: Matrix(self._rotate(np.eye(len(data.T))).T))
        return super().restore(inverse(data))
