"""What the solvers ask of any sensing."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, cast

import numpy as np

from skcfa._runtime.geometry import image_mean, row_dot
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, Index, Shape
from skcfa.sensing._krylov import conjugate_gradients, conjugate_residuals

if TYPE_CHECKING:
    from skcfa.sensing._base import Sensing

_CG_STEPS = 20  # The iterations of a thorough solve.
_WARM_STEPS = 4  # Those of a solve that continues from an earlier one.
_CG_TOLERANCE = 1e-2
_THOROUGH_STEPS = 30
_THOROUGH_TOLERANCE = 1e-4
#: Added to A Aᵀ in every solve, so that rows which see nothing do no harm.
RIDGE = 1e-4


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
    #: Whether the channels are bands that a prism moves apart.
    disperses = False
    #: What constant offsets would add to the user's measurements, a row for each, if known.
    offsets: Array | None = None
    #: The sensing that this is the whitened form of.
    sensing: "Sensing | None" = None
    #: What each of the user's measurements has been multiplied by.
    weights: float | Array = 1.0
    #: Orthonormal directions of the data that are left out, a row for each.
    left_out: Array | None = None
    #: The user's measurements that are left out, and whether a constant in them all is.
    ignored_measurements: Array = np.zeros(0, int)
    ignores_offset = False
    #: Whether each channel is measured apart from the others, and as many times.
    separates_channels = False
    #: A label for each row, if rows with the same label must be held out together.
    groups: Array | None = None

    @property
    def memo(self) -> Memo:
        """A cache of what has been computed about this sensor."""
        return cast(Memo, vars(self).setdefault("_memo", Memo(16)))

    @abstractmethod
    def forward(self, images: Array) -> Array:
        """Return ``A images``, ``(n, M)``."""

    @abstractmethod
    def adjoint(self, measurements: Array) -> Array:
        """Return ``Aᵀ measurements``, ``(n, channels, h, w)``."""

    def prepare(self, measurements: Array) -> Array:
        """Turn the user's measurements into those that ``forward`` would give."""
        return np.asarray(measurements / self.gain, np.float32)

    def restore(self, data: Array) -> Array:
        """Undo ``prepare``."""
        return data * np.float64(self.gain)

    def flat_response(self) -> Array:
        """Return the measurements, ``(1, M)``, of an image of ones."""
        return self.memo.get("flat", lambda: self.forward(np.ones((1, *self.shape), np.float32)))

    def keep(self, data: Array) -> Array:
        """Return prepared measurements without the part that this sensor leaves out."""
        return data

    def blind_rows(self) -> Array:
        """Return the rows in use that see no pixel, and so hold only noise."""
        in_use = self.keep(np.ones((1, self.n_measurements), np.float32))[0] != 0
        energy = 1.0 if self.row_energy is None else self.row_energy
        return np.flatnonzero(in_use & (energy < RIDGE / 10))

    def local_mean(self, images: Array) -> Array:
        """Average over each part of an image that is measured apart from the others."""
        return self.channel_mean(images)

    def channel_mean(self, images: Array) -> Array:
        """Average over each channel if they are measured apart, and otherwise over them all."""
        if not self.separates_channels:
            return image_mean(images)
        means = image_mean(images.reshape(-1, 1, *images.shape[2:]))
        return means.reshape(len(images), -1, 1, 1)

    def local_density(self, values: Array) -> Array:
        """Spread a value for each measurement evenly over the pixels of its part."""
        return np.asarray(values.sum(axis=1)[:, None, None, None] / math.prod(self.shape))

    def back_project(self, residual: Array, shift: float | Array = 0.0) -> Array:
        """Return the least change of the images that would explain a residual."""
        return self.adjoint(self.dual(residual, shift))

    def precondition(self, right: Array, shift: Array) -> Array:
        """Return a cheap approximation of ``(A Aᵀ + shift)⁻¹ right``."""
        if self.row_energy is None:
            return right.copy()
        return np.asarray(right * (self.row_energy > 0) / (self.row_energy + shift))

    @property
    def is_factored(self) -> bool:
        """Whether ``precondition`` is exact."""
        return self.row_energy is not None

    def _gram(self, values: Array) -> Array:
        return self.forward(self.adjoint(values))

    def solve(self, right: Array, shift: float | Array = 0.0) -> Array:
        """Return ``(A Aᵀ + shift)⁻¹ right``, nearly; ``shift`` may be one value per row."""
        ridge = np.asarray(shift + RIDGE, np.float32)
        if self.is_factored:
            return self.precondition(right, ridge)
        return conjugate_gradients(
            lambda q: self._gram(q) + ridge * q,
            right,
            _CG_STEPS,
            _CG_TOLERANCE,
            lambda q: self.precondition(q, ridge),
        )

    def dual(
        self, right: Array, shift: float | Array, start: Array | None = None, thorough: bool = False
    ) -> Array:
        """Return q for which ``Aᵀ q`` is close to ``Aᵀ (A Aᵀ + shift)⁻¹ right``.

        That is all that a projection needs, and it converges sooner than ``solve``. ``start`` is
        an earlier result to continue from, and ``thorough`` asks for more iterations.
        """
        ridge = np.asarray(shift + RIDGE, np.float32)
        if self.is_factored:
            return self.precondition(right, ridge)
        steps = _CG_STEPS if start is None else _WARM_STEPS
        return conjugate_residuals(
            self._gram,
            right,
            ridge,
            steps=_THOROUGH_STEPS if thorough else steps,
            tolerance=_THOROUGH_TOLERANCE if thorough else _CG_TOLERANCE,
            precondition=lambda q: self.precondition(q, ridge),
            start=start,
        )

    def project(self, images: Array, data: Array, shift: float | Array = 0.0) -> Array:
        """Return the nearest images that explain ``data`` or, with a ``shift``, nearly do."""
        return np.asarray(images + self.back_project(data - self.forward(images), shift))

    def take(self, index: Index) -> "Sensor":
        """Return the sensor for some of the images: this one, unless they differ by image."""
        return self

    @property
    def shared(self) -> bool:
        """Whether all images are measured alike."""
        return True

    @property
    def csr(self) -> float:
        """Distinct measurements per value of an image."""
        return self.n_measurements / math.prod(self.shape)

    @property
    def magnification(self) -> float:
        """The power that inverting A gives an error, over what it would with rows of one norm.

        It is infinite if the rows are not known to be orthogonal.
        """
        energy = self.row_energy
        return math.inf if energy is None else max(float(np.mean(1 / energy[energy > RIDGE])), 1.0)

    @property
    def part_size(self) -> int:
        """The pixels in a part that is measured apart from the others."""
        return math.prod(self.shape[self.separates_channels :])

    @property
    def column_energy(self) -> float | Array:
        """The mean squared norm of A's columns."""
        energy = 1.0 if self.row_energy is None else self.row_energy.mean(axis=-1, keepdims=True)
        return energy * self.n_measurements / math.prod(self.shape)


class Projection:
    """``Sensor.project`` for a solver's iterations: each solve starts from the one before."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self._dual: Array | None = None

    def __call__(self, images: Array, data: Array, shift: float | Array = 0.0) -> Array:
        self._dual = self._sensor.dual(data - self._sensor.forward(images), shift, self._dual)
        return np.asarray(images + self._sensor.adjoint(self._dual))


def without_mean(data: Array, sensor: Sensor) -> Array:
    """Return measurements less those of the constant image that is nearest."""
    flat = sensor.flat_response()
    return np.asarray(data - flat * (row_dot(data, flat) / (row_dot(flat, flat) + 1e-12)))


def measure_covariance(sensor: Sensor, covariance: Array) -> tuple[Array, Array]:
    """Return ``C Aᵀ``, and ``A C Aᵀ`` with a ridge that covers float32's rounding."""
    cross = sensor.forward(covariance.astype(np.float32).reshape(-1, *sensor.shape))
    gram = sensor.forward(cross.T.reshape(-1, *sensor.shape)).astype(np.float64)
    ridge = 1e-5 * np.diag(gram) + 1e-5 * np.diag(gram).mean() + 1e-12
    return cross, (gram + gram.T) / 2 + np.diag(ridge)
