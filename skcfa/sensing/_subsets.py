"""A sensor with some of its measurements left out."""

import numpy as np

from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array, Index
from skcfa.sensing._sensor import Sensor

_HELD_SHARE = 0.1


class _Part(Sensor):
    """A sensor that is derived from another, the whole, and keeps its properties."""

    def __init__(self, whole: Sensor, count: int) -> None:
        self._whole = whole
        self.disperses = whole.disperses
        self.shape = whole.shape
        self.gain = whole.gain
        self.ignores_offset = whole.ignores_offset
        self.separates_channels = whole.separates_channels
        self.n_measurements = count

    @property
    def csr(self) -> float:
        return self._whole.csr * self.n_measurements / self._whole.n_measurements

    def local_mean(self, images: Array) -> Array:
        return self._whole.local_mean(images)

    @property
    def magnification(self) -> float:
        return self._whole.magnification

    @property
    def part_size(self) -> int:
        return self._whole.part_size


class SomeRows(_Part):
    """Part of another sensor's measurements."""

    def __init__(self, whole: Sensor, rows: Array) -> None:
        super().__init__(whole, len(rows))
        self._rows = rows
        if whole.row_energy is not None:
            self.row_energy = whole.row_energy.take(rows, axis=-1)

    def forward(self, images: Array) -> Array:
        return self._whole.forward(images).take(self._rows, axis=1)

    def _pad(self, values: Array) -> Array:
        padded = np.zeros((len(values), self._whole.n_measurements), np.float32)
        padded[:, self._rows] = values
        return padded

    def adjoint(self, measurements: Array) -> Array:
        return self._whole.adjoint(self._pad(measurements))

    def prepare(self, measurements: Array) -> Array:
        return self._whole.prepare(measurements).take(self._rows, axis=1)

    def restore(self, data: Array) -> Array:
        return self._whole.restore(self._pad(data))

    def keep(self, data: Array) -> Array:
        return self._whole.keep(self._pad(data)).take(self._rows, axis=1)

    def precondition(self, right: Array, shift: Array) -> Array:
        if self.row_energy is not None:
            return super().precondition(right, shift)
        # Leaving rows out blurs the spectrum of A Aᵀ, which lifts its smallest eigenvalues.
        missing = 1 - self.n_measurements / self._whole.n_measurements
        return self._whole.precondition(self._pad(right), shift + missing).take(self._rows, axis=1)

    def local_density(self, values: Array) -> Array:
        return self._whole.local_density(self._pad(values))

    def take(self, index: Index) -> Sensor:
        return self if self.shared else SomeRows(self._whole.take(index), self._rows)

    @property
    def shared(self) -> bool:
        return self._whole.shared


class LeavingOut(_Part):
    """Another sensor, made blind to some of the user's measurements.

    Its rotation may have mixed those with the others, so they are left out as directions. With
    ``offset`` it is also blind to a constant in all the measurements.
    """

    left_out: Array

    def __init__(self, whole: Sensor, rows: Array, offset: bool) -> None:
        if isinstance(whole, LeavingOut):
            rows = np.union1d(rows, whole.ignored_measurements)
            offset = offset or whole.ignores_offset
            whole = whole._whole
        super().__init__(whole, whole.n_measurements)
        self.ignored_measurements = rows
        self.ignores_offset = offset
        self.offsets = None if offset else whole.offsets
        self.sensing = whole.sensing
        self.groups = whole.groups
        self.weights = whole.weights
        impulses = np.zeros((len(rows), whole.n_measurements))
        impulses[np.arange(len(rows)), rows] = 1
        if offset and whole.offsets is not None:
            impulses = np.linalg.qr(np.vstack([impulses, whole.offsets]).T)[0].T
        self.left_out = whole.prepare(impulses * whole.gain)

    def keep(self, data: Array) -> Array:
        return np.asarray(data - data @ self.left_out.T @ self.left_out)

    def forward(self, images: Array) -> Array:
        return self.keep(self._whole.forward(images))

    def adjoint(self, measurements: Array) -> Array:
        return self._whole.adjoint(self.keep(measurements))

    def prepare(self, measurements: Array) -> Array:
        return self.keep(self._whole.prepare(measurements))

    def restore(self, data: Array) -> Array:
        return self._whole.restore(data)

    def blind_rows(self) -> Array:
        return self._whole.blind_rows()

    def precondition(self, right: Array, shift: Array) -> Array:
        """Apply the whole's preconditioner, outside the directions that are left out."""
        whole = self._whole
        directions = self.left_out
        level = np.asarray(np.mean(shift))
        solved = self.memo.get(float(level), lambda: whole.precondition(directions, level))
        free = whole.precondition(right, level)
        multipliers = np.linalg.lstsq(directions @ solved.T, directions @ free.T, rcond=1e-6)[0]
        return np.asarray(free - multipliers.T @ solved)

    @property
    def is_factored(self) -> bool:
        return self._whole.is_factored

    def local_density(self, values: Array) -> Array:
        return self._whole.local_density(values * (1 - np.sum(self.left_out**2, axis=0)))


def _find_ordinary(sensor: Sensor) -> Array:
    response = np.abs(sensor.flat_response()[0])
    noise = np.random.RandomState(0).standard_normal((8, *sensor.shape)).astype(np.float32)
    shading = np.linalg.norm(
        sensor.forward(noise + 3 * blur(noise, 1) + 9 * blur(noise, 3)), axis=0
    )
    ordinary = (shading > 0) & (shading <= 2.5 * np.median(shading[shading > 0]))
    ordinary &= response <= 4 * max(float(np.median(response)), 1.0)
    return np.flatnonzero(ordinary | ~ordinary.any())


def ordinary_rows(sensor: Sensor) -> Array:
    """Return the rows that see something, and not much of an image's mean or shading."""
    one = sensor.take(slice(1))
    return one.memo.get("ordinary rows", lambda: _find_ordinary(one))


def hold_out(sensor: Sensor, fold: int = 0, share: float = _HELD_SHARE) -> tuple[Array, Array]:
    """Split the measurements into those to recover from and a ``share`` to predict.

    Rows that carry much of an image's mean or shading are never held out, as nothing else could
    predict them; nor are those that see nothing.
    """
    n = sensor.n_measurements
    if n < 2:
        return np.arange(n), np.arange(n)
    groups = np.arange(n) if sensor.groups is None else sensor.groups
    ordinary = np.unique(groups[ordinary_rows(sensor)])
    count = max(round(share * (groups.max() + 1)), 1)
    chosen = np.roll(np.random.RandomState(0).permutation(ordinary), -fold * count)[:count]
    held = np.flatnonzero(np.isin(groups, chosen))
    return np.setdiff1d(np.arange(n), held), held
