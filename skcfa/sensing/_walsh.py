"""A single-pixel camera that shows Walsh patterns."""

import math
from functools import partial
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, signal

from skcfa._runtime.geometry import check_image_shape, positive_ints, to_planar, to_rows
from skcfa._runtime.memory import require_memory
from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa.sensing._base import Sensing
from skcfa.sensing._hadamard import HadamardSensing
from skcfa.sensing._operator import OperatorSensor
from skcfa.sensing._sensor import Sensor

_ORDERS = ("sequency", "cake-cutting", "natural")
_BYTES_PER_PIXEL = 100
_DRIFT_PAIRS = 31  # The lamp's brightness is smoothed over this many pairs.


def _sylvester_rows(side: int) -> Array:
    """Return, for each number of sign changes, the row of Sylvester's matrix that has it."""
    gray = np.arange(side) ^ np.arange(side) >> 1
    bits = side.bit_length() - 1
    return np.asarray(sum(((gray >> b & 1) << bits - 1 - b for b in range(bits)), 0 * gray))


def _first_patterns(image_shape: ImageShape, count: int, order: str) -> Array:
    rows, columns = np.indices(image_shape).reshape(2, -1)
    if not 1 <= count <= len(rows):
        raise ValueError(f"patterns={count}, but there are from 1 to {len(rows)} patterns to take.")
    keys = {
        "sequency": [rows**2 + columns**2, rows + columns],
        "cake-cutting": [rows + columns, (rows + 1) * (columns + 1)],
        "natural": [
            _sylvester_rows(image_shape[1])[columns],
            _sylvester_rows(image_shape[0])[rows],
        ],
    }
    return np.column_stack([rows, columns])[np.lexsort(keys[order])[:count]]


def _read_patterns(image_shape: ImageShape, patterns: ArrayLike) -> Array:
    entries = np.asarray(patterns)
    if entries.ndim != 2 or entries.shape[1] != 2 or not entries.size:
        raise ValueError(
            f"patterns has shape {entries.shape}, but must be a whole number, or an (M, 2) array "
            "of rows and columns. For a mask over the spectrum, pass np.argwhere(mask)."
        )
    if not all(np.isin(entries[:, i], np.arange(image_shape[i])).all() for i in range(2)):
        raise ValueError(f"patterns must hold whole numbers from 0, and below {image_shape}.")
    if len(np.unique(entries, axis=0)) < len(entries):
        raise ValueError("patterns names an entry twice. Average the repeated measurements.")
    return entries.astype(np.intp)


class WalshSensing(Sensing):
    """Measure entries of ``W X Wᵀ``, with W the ±1 Walsh matrix in sequency order.

    Parameters
    ----------
    image_shape : (int, int)
        The height and width, each a power of two.
    patterns : int or array-like of shape (M, 2)
        The (row, column) entries in the order in which they are read, or how many to take.
    order : {"sequency", "cake-cutting", "natural"}, default="sequency"
        Which entries a count takes first: those with the least row + column, those whose pattern
        has the fewest pieces, or those first in Sylvester's matrix. ``patterns`` lists them.
    split : bool, default=False
        Each pattern gives two measurements, of its +1 and then of its -1 mirrors. They go in flat
        or as ``(M, 2)``.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa.sensing import WalshSensing
    >>> WalshSensing((2, 2), 2, split=True) @ np.array([1.0, 2.0, 3.0, 4.0])
    array([10.,  0.,  4.,  6.])
    """

    def __init__(
        self,
        image_shape: tuple[int, int],
        patterns: int | ArrayLike,
        *,
        order: str = "sequency",
        split: bool = False,
    ) -> None:
        h, w = shape = positive_ints(image_shape, "image_shape", (2,), "(h, w)")
        check_image_shape(shape)
        require_memory(_BYTES_PER_PIXEL * h * w, "Ordering the patterns", "Lower image_shape.")
        if h & (h - 1) or w & (w - 1):
            raise ValueError(f"image_shape={shape}, but Walsh patterns' sides are powers of two.")
        if order not in _ORDERS:
            raise ValueError(f"order={order!r} is not valid: give one of {_ORDERS}.")
        if isinstance(patterns, Integral):
            self.patterns: Array = _first_patterns(shape, int(patterns), order)
        elif order != "sequency":
            raise ValueError("order picks the patterns for a count. With a list, leave it out.")
        else:
            self.patterns = _read_patterns(shape, patterns)
        self.split = bool(split)
        super().__init__(shape, len(self.patterns) * (1 + self.split))
        self._transform = _orthonormal(self)

    @property
    def capture_shape(self) -> tuple[int, ...] | None:  # type: ignore[override]
        return (len(self.patterns), 2) if self.split else None

    def __reduce__(self) -> tuple[object, ...]:
        return partial(public_constructor(type(self)), split=self.split), (
            self.image_shape,
            self.patterns,
        )

    def forward(self, images: Array) -> Array:
        rows = images.reshape(len(images), -1)
        entries: Array = self._transform.matmat(rows.T).T * math.sqrt(self.shape[1])
        if not self.split:
            return entries
        total = rows.sum(axis=1, keepdims=True)
        return np.dstack([(total + entries) / 2, (total - entries) / 2]).reshape(len(rows), -1)

    def backward(self, measurements: Array) -> Array:
        y = measurements
        total = self.split * measurements.sum(axis=1, keepdims=True) / 2
        entries = (y[:, ::2] - y[:, 1::2]) / 2 if self.split else y
        return np.asarray(self._transform.rmatmat(entries.T).T * math.sqrt(self.shape[1]) + total)

    def factor(self) -> Sensor:
        if self.split:
            return _SplitSensor(self, self.planar_shape)
        return OperatorSensor(self, self.planar_shape)

    def remove_drift(self, rows: Array) -> Array:
        """Divide by the lamp's brightness, which the sum of each split pair measures."""
        if not self.split or len(self.patterns) < _DRIFT_PAIRS:
            return rows
        on = rows[:, ::2]
        off = rows[:, 1::2]
        sums = ndimage.median_filter(on + off, (1, 5), mode="nearest").repeat(2, axis=1)
        lamp = signal.savgol_filter(sums, 2 * _DRIFT_PAIRS - 1, 1)
        # The sums say nothing about the lamp if the scene's total light is near zero.
        scale = np.minimum(np.abs(on - off), lamp.max(axis=1)[:, None])
        is_lit = np.all(2 * lamp[:, ::2] > scale, axis=1)
        lamp[~is_lit] = 1
        return np.asarray(rows * (lamp.mean(axis=1, keepdims=True) / lamp))


def _orthonormal(sensing: WalshSensing) -> HadamardSensing:
    """Return the patterns with norm 1: Sylvester's matrix is the product of those of the sides."""
    h, w = sensing.image_shape
    rows, columns = sensing.patterns.T
    kept = _sylvester_rows(h)[rows] * w + _sylvester_rows(w)[columns]
    return HadamardSensing(np.arange(h * w), kept)


class _SplitSensor(Sensor):
    """The sensor of split patterns, whose pairs are rotated into differences and sums.

    The sums all measure the total light. A reflection gathers them, with the difference of the
    constant pattern, into one value, and leaves only noise in the rest.
    """

    def __init__(self, sensing: WalshSensing, shape: Shape) -> None:
        self._transform = _orthonormal(sensing)
        self.n_measurements, pixels = sensing.shape
        self.shape = shape
        self.gain = math.sqrt(pixels / 2)
        self._count = len(sensing.patterns)
        plain = ~sensing.patterns.any(axis=1)
        self._varied = np.float32(~plain)
        totals = np.concatenate([plain, np.ones(self._count)])
        self._weight = math.sqrt(totals.sum() / pixels)
        self._normal: Array = np.asarray(totals, float) / math.sqrt(totals.sum())
        self._normal[-1] -= 1
        self._normal /= np.linalg.norm(self._normal) or 1.0
        self.row_energy = np.pad(self._varied, (0, self._count))
        self.row_energy[-1] = totals.sum()

    @property
    def csr(self) -> float:
        return self._count / math.prod(self.shape)

    def forward(self, images: Array) -> Array:
        rows = to_rows(images)
        data = np.zeros((len(images), self.n_measurements), np.float32)
        data[:, : self._count] = self._transform.matmat(rows.T).T * self._varied
        data[:, -1] = rows.sum(axis=1) * self._weight
        return data

    def adjoint(self, measurements: Array) -> Array:
        rows = self._transform.rmatmat((measurements[:, : self._count] * self._varied).T).T
        return to_planar(rows + self._weight * measurements[:, -1:], self.shape)

    def _reflect(self, values: Array) -> Array:
        along = np.sum(values * self._normal, axis=1, keepdims=True)
        return np.asarray(values - 2 * along * self._normal)

    def prepare(self, measurements: Array) -> Array:
        on = measurements[:, ::2]
        off = measurements[:, 1::2]
        return super().prepare(self._reflect(np.hstack([on - off, on + off]) / math.sqrt(2)))

    def restore(self, data: Array) -> Array:
        differences, sums = np.hsplit(self._reflect(super().restore(data)) / math.sqrt(2), 2)
        return np.dstack([sums + differences, sums - differences]).reshape(len(data), -1)
