"""Samples of an image's spectrum, as an MRI scanner or an interferometer takes them."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from skcfa._runtime.arrays import to_complex, to_real
from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning
from skcfa.sensing._base import Sensing, read_mask
from skcfa.sensing._sensor import Sensor


class FourierSensing(Sensing):
    """Measure ``numpy.fft.fft2(image)[mask]``: complex values, of a real or a complex image.

    They go in flat, or as a whole spectrum, of which only the mask's entries are read.

    Parameters
    ----------
    mask : array-like of bool, shape (h, w) or (length,)
        The frequencies that are measured.
    centered : bool, default=False
        Whether the mask and the spectrum have frequency zero in the middle, as after
        ``numpy.fft.fftshift``. Otherwise it comes first. The image's origin is its corner either
        way. For ``sigpy.fft``, whose origin is the middle, use a ``CoilSensing`` with one map of
        ones.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa.sensing import FourierSensing
    >>> (FourierSensing([[True, True], [False, False]]) @ np.array([1.0, 2.0, 3.0, 4.0])).real
    array([10., -2.])
    """

    def __init__(self, mask: ArrayLike, *, centered: bool = False) -> None:
        self.mask = read_mask(mask, (1, 2))
        self.centered = bool(centered)
        self.capture_mask = self.mask
        places = np.arange(self.mask.size).reshape(self.mask.shape)
        self._kept = (fft.fftshift(places) if centered else places)[self.mask]
        self._axes = tuple(range(1, self.mask.ndim + 1))
        super().__init__(self.mask.shape, len(self._kept), np.complex128)

    def __reduce__(self) -> tuple[object, ...]:
        return partial(public_constructor(type(self)), centered=self.centered), (self.mask,)

    def forward(self, images: Array) -> Array:
        spectra: Array = fft.fftn(images, axes=self._axes)
        return spectra.reshape(len(images), -1).take(self._kept, axis=1)

    def backward(self, measurements: Array) -> Array:
        kind = np.result_type(measurements, np.complex64)
        spectra = np.zeros((len(measurements), self.mask.size), kind)
        spectra[:, self._kept] = measurements
        spectra = spectra.reshape(-1, *self.mask.shape)
        return np.asarray(fft.ifftn(spectra, axes=self._axes, norm="forward"))

    def factor(self) -> Sensor:
        return _FourierSensor(self, self.planar_shape)

    def check_capture(self, measurements: Array) -> None:
        remedy = (
            f"If the mask and the spectrum have {'not ' * self.centered}been through fftshift, set "
            f"centered={not self.centered}."
        )
        warn_of_shift(measurements, self.mask.shape, self._kept, remedy)

    def likely_mistakes(self) -> str:
        return (
            f"where frequency zero is: centered={self.centered} means that the mask and spectrum "
            f"have {'' if self.centered else 'not '}been through fftshift. Check too whether the "
            "scene is complex (dtype=complex in recover), the order of the measurements, and any "
            "offset"
        )


class _FourierSensor(Sensor):
    """The sensor of a real image's spectrum, with orthogonal rows.

    Opposite frequencies of a real image are conjugate. Where both are measured, the first row gets
    their sum, and the second gets their difference, which is only noise.
    """

    def __init__(self, sensing: FourierSensing, shape: Shape) -> None:
        mask = sensing.mask
        count = sensing.shape[0]
        self._sensing = sensing
        self.shape = shape
        self.n_measurements = 2 * count
        numbers = np.full(mask.shape, -1)
        own = np.arange(count)
        numbers.flat[sensing._kept] = own
        opposite = numbers[tuple(-np.array(np.unravel_index(sensing._kept, mask.shape)))]
        self._first = np.flatnonzero(opposite > own)
        self._second = opposite[self._first]
        energy = np.ones((count, 2), np.float32)
        energy[self._first] = 2
        energy[self._second] = 0
        energy[opposite == own] = (2, 0)
        typical = float(np.median(energy[energy > 0]))
        self.gain = math.sqrt(mask.size * typical)
        self.row_energy = energy.ravel() / typical
        weights = np.full(count, math.sqrt(2) / self.gain, np.float32)
        weights[self._first] = 2 / self.gain
        weights[self._second] = 0
        self._weights = weights
        self._rank = np.count_nonzero(energy)

    @property
    def csr(self) -> float:
        return float(self._rank / math.prod(self.shape))

    def forward(self, images: Array) -> Array:
        values = self._sensing.matmat(images.reshape(len(images), -1).T).T * self._weights
        return np.ascontiguousarray(values, np.complex64).view(np.float32)

    def adjoint(self, measurements: Array) -> Array:
        values = np.ascontiguousarray(measurements, np.float32).view(np.complex64) * self._weights
        return np.ascontiguousarray(self._sensing.rmatmat(values.T).T.real).reshape(-1, *self.shape)

    def _rotate(self, rows: Array) -> Array:
        """Replace each pair of opposite frequencies by its sum and difference, or undo that."""
        values = to_complex(rows)
        first = values[:, self._first]
        second = values[:, self._second].conj()
        values[:, self._first] = (first + second) / math.sqrt(2)
        values[:, self._second] = (first - second).conj() / math.sqrt(2)
        return to_real(values)

    def prepare(self, measurements: Array) -> Array:
        return super().prepare(self._rotate(measurements))

    def restore(self, data: Array) -> Array:
        return self._rotate(super().restore(data))


def warn_of_shift(row: Array, shape: ImageShape, kept: Array, remedy: str) -> None:
    """Warn if a spectrum seems to have frequency zero in the wrong place.

    ``row`` holds the measurements at the flat indices ``kept`` of a spectrum of ``shape``. Held-out
    measurements may not show this mistake, as an image times a checkerboard is still an image.
    """
    places = zip(shape, np.unravel_index(kept, shape), strict=True)
    finest = np.all([np.abs(fft.fftfreq(n)[i]) > 0.44 for n, i in places], axis=0)
    power = np.abs(row.reshape(-1, len(kept)) / (np.abs(row).max() or 1)) ** 2
    if finest.mean() < 0.6 and power[:, finest].sum() > 0.8 * power.sum():
        warn(
            "Nearly all of the measurements' power is at the highest frequencies, where no "
            f"ordinary scene would predict it. {remedy}",
            InputWarning,
        )
