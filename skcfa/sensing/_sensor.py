"""What the solvers ask of any sensing."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array, Index, Shape

_CG_STEPS = 20
_CG_TOLERANCE = 1e-2
_RIDGE = 1e-4


def conjugate_gradients(
    apply: Callable[[Array], Array],
    right: Array,
    steps: int,
    tolerance: float,
    precondition: Callable[[Array], Array] = np.copy,
) -> Array:
    """Solve ``apply(x) = right`` for each row apart, so that no row depends on its batch."""
    solution, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    energy = row_dot(residual, direction)
    enough = np.maximum(energy * tolerance**2, 1e-30)
    for _ in range(steps):
        active = energy > enough
        if not active.any():
            break
        image = apply(direction)
        length = active * energy / np.maximum(row_dot(direction, image), 1e-35)
        solution += length * direction
        residual -= length * image
        improved = precondition(residual)
        energy, previous = row_dot(residual, improved), energy
        direction = improved + active * energy / np.maximum(previous, 1e-35) * direction
    return solution


class Sensor(ABC):
    """A sensing A in the solvers' terms: float32, channels first, and a typical row of norm 1.

    Where they can be, the rows are also rotated to be orthogonal. White noise stays white, and
    A Aᵀ becomes diagonal, whatever the offsets or repeats in the user's matrix.
    """

    shape: Shape
    n_measurements: int
    #: The user's measurements are this many times larger.
    gain: float | Array = 1.0
    #: The diagonal of A Aᵀ, where the rows are orthogonal.
    row_energy: Array | None = None

    @abstractmethod
    def forward(self, images: Array) -> Array:
        """Return ``A images``, ``(n, M)``."""

    @abstractmethod
    def adjoint(self, measurements: Array) -> Array:
        """Return ``Aᵀ measurements``, ``(n, channels, h, w)``."""

    def prepare(self, measurements: Array) -> Array:
        """Turn the user's measurements into those that ``forward`` would give."""
        return np.asarray(measurements / self.gain, np.float32)

    def solve(self, right: Array, shift: float | Array = 0.0) -> Array:
        """Return ``(A Aᵀ + shift)⁻¹ right``, nearly; ``shift`` may be one value per row."""
        shift = np.asarray(shift + _RIDGE, np.float32)
        if self.row_energy is not None:
            return np.asarray(right / (self.row_energy + shift))
        return conjugate_gradients(
            lambda q: self.forward(self.adjoint(q)) + shift * q, right, _CG_STEPS, _CG_TOLERANCE
        )

    def project(self, images: Array, data: Array, shift: float = 0.0) -> Array:
        """Return the nearest images that explain ``data`` or, with a ``shift``, nearly do."""
        return np.asarray(images + self.adjoint(self.solve(data - self.forward(images), shift)))

    def take(self, index: Index) -> "Sensor":
        """Return the sensor for some of the images: this one, unless they differ by image."""
        return self

    @property
    def shared(self) -> bool:
        """Whether all images are measured alike."""
        return True

    @property
    def csr(self) -> float:
        """Measurements per value of an image."""
        return self.n_measurements / int(np.prod(self.shape))

    @property
    def column_energy(self) -> float | Array:
        """The mean squared norm of A's columns."""
        energy = 1.0 if self.row_energy is None else self.row_energy.mean(axis=-1, keepdims=True)
        return energy * self.csr


class SomeRows(Sensor):
    """Part of another sensor's measurements."""

    def __init__(self, whole: Sensor, rows: Array) -> None:
        self._whole, self._rows = whole, rows
        self.shape, self.gain, self.n_measurements = whole.shape, whole.gain, len(rows)
        if whole.row_energy is not None:
            self.row_energy = whole.row_energy.take(rows, axis=-1)

    def forward(self, images: Array) -> Array:
        return self._whole.forward(images).take(self._rows, axis=1)

    def adjoint(self, measurements: Array) -> Array:
        padded = np.zeros((len(measurements), self._whole.n_measurements), np.float32)
        padded[:, self._rows] = measurements
        return self._whole.adjoint(padded)

    def take(self, index: Index) -> Sensor:
        return self if self.shared else SomeRows(self._whole.take(index), self._rows)

    @property
    def shared(self) -> bool:
        return self._whole.shared


class PerImageSensor(Sensor):
    """A different sensor for each image of a batch."""

    def __init__(self, sensors: list[Sensor]) -> None:
        self._sensors = sensors
        self.shape, self.n_measurements = sensors[0].shape, sensors[0].n_measurements
        self.gain = np.array([[sensor.gain] for sensor in sensors])
        energies = [sensor.row_energy for sensor in sensors if sensor.row_energy is not None]
        if len(energies) == len(sensors):
            self.row_energy = np.stack(energies)

    def _each(self, method: str, rows: Array) -> Array:
        pairs = zip(self._sensors, rows, strict=True)
        return np.concatenate([getattr(sensor, method)(row[None]) for sensor, row in pairs])

    def forward(self, images: Array) -> Array:
        return self._each("forward", images)

    def adjoint(self, measurements: Array) -> Array:
        return self._each("adjoint", measurements)

    def prepare(self, measurements: Array) -> Array:
        return self._each("prepare", measurements)

    def take(self, index: Index) -> Sensor:
        chosen = [self._sensors[i] for i in np.arange(len(self._sensors))[index]]
        return PerImageSensor(chosen) if len(chosen) > 1 else chosen[0]

    @property
    def shared(self) -> bool:
        return False


def hold_out(sensor: Sensor, share: float = 0.1) -> tuple[Array, Array]:
    """Split the measurements into those to recover from and those to predict.

    Rows that carry much of an image's mean are never held out: nothing else could predict them.
    """
    n = sensor.n_measurements
    if n < 2:
        return np.arange(n), np.arange(n)
    response = np.abs(sensor.take(slice(1)).forward(np.ones((1, *sensor.shape), np.float32))[0])
    ordinary = np.flatnonzero(response <= 4 * max(float(np.median(response)), 1.0))
    held = np.sort(np.random.RandomState(0).permutation(ordinary)[: max(round(share * n), 1)])
    return np.setdiff1d(np.arange(n), held), held


def measure_covariance(sensor: Sensor, covariance: Array) -> tuple[Array, Array]:
    """Return ``C Aᵀ``, and ``A C Aᵀ`` with a ridge that covers float32's rounding."""
    cross = sensor.forward(covariance.astype(np.float32).reshape(-1, *sensor.shape))
    gram = sensor.forward(cross.T.reshape(-1, *sensor.shape)).astype(np.float64)
    ridge = 1e-5 * np.diag(gram) + 1e-5 * np.diag(gram).mean() + 1e-12
    return cross, (gram + gram.T) / 2 + np.diag(ridge)
