"""A coded exposure: many frames, or many bands, in one capture."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from skcfa._runtime.arrays import as_numbers, finite_range
from skcfa._runtime.geometry import MOST_VALUES, check_size
from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._base import Sensing
from skcfa.sensing._sensor import Sensor


def _starts(count: int, shift: int) -> Array:
    return np.arange(count) * shift - min(shift * (count - 1), 0)


def _expose(frames: Array, masks: Array, shift: int) -> Array:
    """Return the flat captures of ``(n, k, h, w)`` frames, through ``(k, h, w)`` masks."""
    k, h, w = masks.shape
    starts = _starts(len(masks), shift)
    captures = np.zeros((len(frames), h, w + starts.max()), frames.dtype)
    for i in range(k):
        captures[..., starts[i] : starts[i] + w] += frames[:, i] * masks[i]
    return captures.reshape(len(frames), -1)


def _smear(rows: Array, masks: Array, shift: int) -> Array:
    """The adjoint of ``_expose``."""
    _, h, w = masks.shape
    captures = rows.reshape(len(rows), masks.shape[1], -1)
    frames = np.empty((len(rows), len(masks), h, w), rows.dtype)
    for i, start in enumerate(_starts(len(masks), shift)):
        np.multiply(captures[..., start : start + w], masks[i], out=frames[:, i])
    return frames


class SnapshotSensing(Sensing):
    """Multiply each frame or band by its mask, move it ``shift`` × its index right, and sum.

    Images are ``(h, w, k)``. A capture is ``(h, w + |shift| · (k - 1))``, and goes in so or flat.

    Parameters
    ----------
    masks : array-like of shape (h, w, k)
        The share of the light that passes. For a spectral camera, repeat its mask for each band.
    shift : int, default=0
        The columns by which a disperser moves one band from the last. For video it is 0.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa.sensing import SnapshotSensing
    >>> SnapshotSensing(np.ones((1, 2, 2)), shift=1) @ np.array([1.0, 10.0, 2.0, 20.0])
    array([ 1., 12., 20.])
    """

    def __init__(self, masks: ArrayLike, shift: int = 0) -> None:
        self.masks = np.array(as_numbers(masks, "masks"), np.float64)
        if self.masks.ndim != 3 or not self.masks.size:
            raise ValueError(
                f"masks has shape {self.masks.shape}, but must be (h, w, k). For one mask and k "
                "bands, pass np.dstack([mask] * k)."
            )
        if finite_range(self.masks, "masks") == (0, 0):
            raise ValueError("masks is all zeros, so it measures nothing.")
        if not isinstance(shift, Integral):
            raise ValueError(f"shift={shift!r} is not valid: give a whole number of columns.")
        self.shift: int = int(shift)
        h, w, k = self.masks.shape
        capture = h, w + abs(self.shift) * (k - 1)
        check_size(capture, "shift", MOST_VALUES, "values in a capture")
        self.capture_shape = capture
        super().__init__((h, w, k), capture[0] * capture[1])

    def __reduce__(self) -> tuple[object, ...]:
        return public_constructor(type(self)), (self.masks, self.shift)

    def forward(self, images: Array) -> Array:
        return _expose(np.moveaxis(images, 3, 1), np.moveaxis(self.masks, 2, 0), self.shift)

    def backward(self, measurements: Array) -> Array:
        return np.moveaxis(_smear(measurements, np.moveaxis(self.masks, 2, 0), self.shift), 1, 3)

    def factor(self) -> Sensor:
        return _SnapshotSensor(self, self.planar_shape)


class _SnapshotSensor(Sensor):
    """No two measurements share a pixel, so the rows are orthogonal as they are."""

    def __init__(self, sensing: SnapshotSensing, shape: Shape) -> None:
        masks = np.moveaxis(sensing.masks, 2, 0)
        self._shift = sensing.shift
        energy = _expose(masks[None], masks, self._shift)[0]
        self.shape = shape
        self.n_measurements = len(energy)
        self.disperses = bool(self._shift)
        self.gain = float(np.sqrt(np.median(energy[energy > 0])))
        self.row_energy = (energy / self.gain**2).astype(np.float32)
        self._lit = (energy > 0) | (not self.disperses)
        self._masks = np.ascontiguousarray(masks / self.gain, np.float32)

    def keep(self, data: Array) -> Array:
        """Set to zero the pixels of a dispersed capture that no band reaches."""
        return np.asarray(data * self._lit)

    def prepare(self, measurements: Array) -> Array:
        return self.keep(super().prepare(measurements))

    def forward(self, images: Array) -> Array:
        return _expose(images, self._masks, self._shift)

    def adjoint(self, measurements: Array) -> Array:
        return _smear(measurements, self._masks, self._shift)
