"""A sensor with some of its measurements left out."""

import weakref

import numpy as np

from skcfa._runtime.geometry import blur, row_dot
from skcfa._runtime.types import Array, Index
from skcfa.sensing._sensor import Sensor, without_mean

_HELD_SHARE = 0.1
_ENOUGH, _SHARES = 300, (0.05, 0.1)  # Of readings that a solver holds out: a count, within these.
_SHARE, _QUANTILE = 0.4, 0.5244  # This share of a standard normal variable is smaller than that.
_FEWEST = 16  # Readings, that tell anything of the noise.


class SomeRows(Sensor):
    """Part of another sensor's measurements."""

    def __init__(self, whole: Sensor, rows: Array) -> None:
        self._whole, self._rows, self.disperses = whole, rows, whole.disperses
        self.shape, self.gain, self.n_measurements = whole.shape, whole.gain, len(rows)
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

    def keep(self, data: Array) -> Array:
        return self._whole.keep(self._pad(data)).take(self._rows, axis=1)

    def precondition(self, right: Array, shift: Array) -> Array:
        if self.row_energy is not None:
            return super().precondition(right, shift)
        # Missing rows blur the whole's spectrum, and so fill its gaps.
        missing = 1 - self.n_measurements / self._whole.n_measurements
        return self._whole.precondition(self._pad(right), shift + missing).take(self._rows, axis=1)

    @property
    def csr(self) -> float:
        return self._whole.csr * self.n_measurements / self._whole.n_measurements

    def local_mean(self, images: Array) -> Array:
        return self._whole.local_mean(images)

    def local_density(self, values: Array) -> Array:
        return self._whole.local_density(self._pad(values))

    def take(self, index: Index) -> Sensor:
        return self if self.shared else SomeRows(self._whole.take(index), self._rows)

    @property
    def shared(self) -> bool:
        return self._whole.shared

    @property
    def part_size(self) -> int:
        return self._whole.part_size


class WithoutReadings(Sensor):
    """Another sensor, blind to some of the user's readings, which its rotation may have mixed,
    and with ``offsets`` to those too."""

    def __init__(self, whole: Sensor, readings: Array, offsets: Array | None = None) -> None:
        self._whole, self.disperses = whole, whole.disperses
        self.shape, self.gain, self.n_measurements = whole.shape, whole.gain, whole.n_measurements
        impulses = np.zeros((len(readings), whole.n_measurements))
        impulses[np.arange(len(readings)), readings] = whole.gain
        if offsets is not None and len(offsets):
            impulses = np.linalg.qr(np.vstack([impulses, offsets]).T)[0].T * whole.gain
        self._directions = whole.prepare(impulses)

    def keep(self, data: Array) -> Array:
        return np.asarray(data - data @ self._directions.T @ self._directions)

    def forward(self, images: Array) -> Array:
        return self.keep(self._whole.forward(images))

    def adjoint(self, measurements: Array) -> Array:
        return self._whole.adjoint(self.keep(measurements))

    def restore(self, data: Array) -> Array:
        return self._whole.restore(data)

    def blind_rows(self) -> Array:
        return self._whole.blind_rows()

    def precondition(self, right: Array, shift: Array) -> Array:
        """The whole's, constrained to have no part in the directions; for one image."""
        whole, directions, level = self._whole, self._directions, np.asarray(np.mean(shift))
        solved = self.memo.get(float(level), lambda: whole.precondition(directions, level))
        free = whole.precondition(right, level)
        multipliers = np.linalg.lstsq(directions @ solved.T, directions @ free.T, rcond=1e-6)[0]
        return np.asarray(free - multipliers.T @ solved)

    @property
    def is_factored(self) -> bool:
        return self._whole.is_factored

    @property
    def csr(self) -> float:
        return self._whole.csr

    def local_mean(self, images: Array) -> Array:
        return self._whole.local_mean(images)

    def local_density(self, values: Array) -> Array:
        return self._whole.local_density(values * (1 - np.sum(self._directions**2, axis=0)))

    @property
    def part_size(self) -> int:
        return self._whole.part_size


def _find_ordinary(sensor: Sensor) -> Array:
    response = np.abs(sensor.flat_response()[0])
    noise = np.random.RandomState(0).standard_normal((8, *sensor.shape)).astype(np.float32)
    shading = np.linalg.norm(
        sensor.forward(noise + 3 * blur(noise, 1) + 9 * blur(noise, 3)), axis=0
    )
    ordinary = (shading > 0) & (shading <= 2.5 * np.median(shading[shading > 0]))
    ordinary &= response <= 4 * max(float(np.median(response)), 1.0)
    return np.flatnonzero(ordinary | ~ordinary.any())


def _ordinary_rows(sensor: Sensor) -> Array:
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
    ordinary, count = (
        np.unique(groups[_ordinary_rows(sensor)]),
        max(round(share * (groups.max() + 1)), 1),
    )
    chosen = np.roll(np.random.RandomState(0).permutation(ordinary), -fold * count)[:count]
    held = np.flatnonzero(np.isin(groups, chosen))
    return np.setdiff1d(np.arange(n), held), held


def blind_noise(data: Array, sensor: Sensor) -> Array:
    """Return the deviation, ``(n, 1)``, in rows that see nothing; NaN if they are too few."""
    if len(blind := sensor.blind_rows()) < _FEWEST:
        return np.full((len(data), 1), np.nan, np.float32)
    return np.asarray(np.sqrt(np.mean(data.take(blind, axis=1) ** 2, axis=1, keepdims=True)))


class HeldOut:
    """Some of the measurements, to score images by. ``data`` and ``sensor`` are the rest."""

    def __init__(self, data: Array, sensor: Sensor) -> None:
        def split() -> tuple[SomeRows, Array, Array]:
            seeing = max(sensor.n_measurements - len(sensor.blind_rows()), 1)
            count = float(np.clip(_ENOUGH / seeing, *_SHARES)) * seeing
            kept, held = hold_out(sensor, share=count / sensor.n_measurements)
            return SomeRows(weakref.proxy(sensor), kept), kept, held  # A cycle would outlive it.

        self.sensor, kept, self._held = sensor.memo.get("held out", split)
        self.data = data.take(kept, axis=1)
        self._whole, self._data, self._blind = sensor, data, blind_noise(data, sensor)
        self._bound = 2 * (self._blind if self.tells else np.nan_to_num(self._blind))

    def __len__(self) -> int:
        return len(self._held)

    @property
    def tells(self) -> bool:
        """Whether they are enough to decide anything by."""
        return len(self) >= _FEWEST

    def _missed(self, images: Array) -> Array:
        return (self._whole.forward(images) - self._data).take(self._held, axis=1)

    def error(self, images: Array) -> Array:
        """Return the root of the mean squared error in them, ``(n, 1)``."""
        return np.asarray(np.sqrt(np.mean(self._missed(images) ** 2, axis=1, keepdims=True)))

    def misfit(self, images: Array) -> Array:
        """Return the same in the other readings, of those that see anything."""
        missed = np.delete(
            self.sensor.forward(images) - self.data, self.sensor.blind_rows(), axis=1
        )
        return np.asarray(np.sqrt(row_dot(missed, missed) / max(missed.shape[1], 1)))

    def note(self, images: Array) -> None:
        """Lower the bound on the noise by some estimates. It shows best where they err least."""
        small = np.quantile(np.abs(self._missed(images)), _SHARE, axis=1, keepdims=True)
        chance = 1 + 1.5 / len(self) ** 0.5  # The least of many such figures is low by about this.
        self._bound = np.fmin(self._bound, chance * small / _QUANTILE)

    def noise(self, share: float | Array) -> Array:
        """Return a share of the most noise that there can be, or what blind rows show if more."""
        bound = self._bound
        return np.asarray(np.fmax(share * bound, np.minimum(self._blind, bound)), np.float32)

    def unpredicted(self, images: Array) -> Array:
        """Return the squared error to expect over all readings like them, given their sizes."""
        varied = without_mean(self._data, self._whole)
        some, alike = (varied.take(r, axis=1) for r in (self._held, _ordinary_rows(self._whole)))
        missed = self._missed(images)
        share = row_dot(missed, missed) / (row_dot(some, some) + 1e-12)
        return np.asarray((share if self.tells else np.minimum(share, 1)) * row_dot(alike, alike))
