"""Samples of the spectrum, as a scanner or an interferometer takes."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from skcfa._runtime.measurements import Form, to_complex, to_real
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa.sensing._dispatch import count_measurements, form_of, make_sensor
from skcfa.sensing._instrument import Instrument, read_mask
from skcfa.sensing._sensor import Sensor


class FourierSensing(Instrument):
    """Measure ``numpy.fft.fft2(image)[mask]``: complex values of a real image.

    They go in flat, or as a whole spectrum, of which only the mask's entries are read.

    Parameters
    ----------
    mask : array-like of bool, shape (h, w) or (length,)
        In the layout of ``fft2``, with frequency zero first. If yours has it in the middle, apply
        ``numpy.fft.ifftshift`` to the mask and to the spectrum.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa.sensing import FourierSensing
    >>> (FourierSensing([[True, True], [False, False]]) @ np.array([1.0, 2.0, 3.0, 4.0])).real
    array([10., -2.])
    """

    def __init__(self, mask: ArrayLike) -> None:
        self.mask = read_mask(mask, (1, 2))
        self._kept, self._axes = np.flatnonzero(self.mask), tuple(range(1, self.mask.ndim + 1))
        super().__init__(self.mask.shape, len(self._kept), np.complex128)

    def _arguments(self) -> tuple[object, ...]:
        return (self.mask,)

    def _measure(self, images: Array) -> Array:
        spectra: Array = fft.fftn(images, axes=self._axes)
        return spectra.reshape(len(images), -1).take(self._kept, axis=1)

    def _spread(self, measurements: Array) -> Array:
        kind = np.result_type(measurements, np.complex64)
        spectra = np.zeros((len(measurements), self.mask.size), kind)
        spectra[:, self._kept] = measurements
        spectra = spectra.reshape(-1, *self.mask.shape)
        return np.asarray(fft.ifftn(spectra, axes=self._axes, norm="forward"))


class _FourierSensor(Sensor):
    """A real image's opposite frequencies are conjugate. Where both are measured, the first gets
    their sum and the second their difference, which is only noise. The rows are then orthogonal."""

    def __init__(self, sensing: FourierSensing, shape: Shape) -> None:
        mask, count = sensing.mask, sensing.shape[0]
        self._sensing, self.shape, self.n_measurements = sensing, shape, 2 * count
        numbers, own = np.full(mask.shape, -1), np.arange(count)
        numbers[mask] = own
        opposite = numbers[tuple(-np.argwhere(mask).T)]
        self._first = np.flatnonzero(opposite > own)
        self._second = opposite[self._first]
        energy = np.ones((count, 2), np.float32)
        energy[self._first], energy[self._second], energy[opposite == own] = 2, 0, (2, 0)
        typical = float(np.median(energy[energy > 0]))
        self.gain, self.row_energy = math.sqrt(mask.size * typical), energy.ravel() / typical
        weights = np.full(count, math.sqrt(2) / self.gain, np.float32)
        weights[self._first], weights[self._second] = 2 / self.gain, 0
        self._weights, self._rank = weights, np.count_nonzero(energy)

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
        """It is its own inverse."""
        values = to_complex(rows)
        first, second = values[:, self._first], values[:, self._second].conj()
        values[:, self._first] = (first + second) / math.sqrt(2)
        values[:, self._second] = (first - second).conj() / math.sqrt(2)
        return to_real(values)

    def prepare(self, measurements: Array) -> Array:
        return super().prepare(self._rotate(measurements))

    def restore(self, data: Array) -> Array:
        return self._rotate(super().restore(data))


make_sensor.register(FourierSensing, _FourierSensor)


@form_of.register(FourierSensing)
def _form(sensing: FourierSensing, image_shape: ImageShape) -> Form:
    return Form(count_measurements(sensing, image_shape), True, mask=sensing.mask)
