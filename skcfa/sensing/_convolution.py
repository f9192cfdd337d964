"""Blur by a known point-spread function: defocus, super-resolution, a lensless camera."""

import math
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, signal

from skcfa._runtime.arrays import as_numbers, finite_range
from skcfa._runtime.geometry import to_planar, to_rows
from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array, Shape
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning
from skcfa.sensing._base import Sensing, layout_of_mask, read_mask
from skcfa.sensing._dense import DenseSensor
from skcfa.sensing._operator import SMALL_OPERATOR
from skcfa.sensing._sensor import Sensor

_LONGEST_FACTOR = 1100
_FAINT = 0.002  # The share of a psf, on each side, that may fall outside a widened scene.


def _centred_spectrum(kernel: Array, grid: tuple[int, ...]) -> Array:
    """Return the spectrum of a kernel whose middle is at the origin of a periodic grid.

    Here and below, any axes after the grid's are channels.
    """
    wrapped = np.zeros(grid + kernel.shape[len(grid) :])
    places = ((np.arange(n) - (n - 1) // 2) % g for n, g in zip(kernel.shape, grid, strict=False))
    np.add.at(wrapped, np.ix_(*places), kernel)
    return np.asarray(fft.rfftn(wrapped, axes=range(len(grid))))


def _filter(images: Array, spectrum: Array, grid: tuple[int, ...]) -> Array:
    """Pad a stack of images with zeros to the grid, filter it, and cut it back."""
    if np.iscomplexobj(images):
        return _filter(images.real, spectrum, grid) + 1j * _filter(images.imag, spectrum, grid)
    axes = tuple(range(1, len(grid) + 1))
    spectra = fft.rfftn(images, grid, axes)
    spectra *= spectrum.astype(spectra.dtype, copy=False)
    return np.asarray(fft.irfftn(spectra, grid, axes)[tuple(map(slice, images.shape))])


def _middle(values: Array, sides: list[int]) -> Array:
    pairs = zip(values.shape, sides, strict=False)
    return np.asarray(values[tuple(slice((n - side) // 2, (n + side) // 2) for n, side in pairs)])


def _lines(mask: Array) -> list[Array] | None:
    """Return the positions along each axis, if the mask is the grid that they span."""
    lines = [np.unique(places) for places in np.nonzero(mask)]
    return lines if math.prod(map(len, lines)) == mask.sum() else None


class ConvolutionSensing(Sensing):
    """Measure ``scipy.signal.fftconvolve(image, psf, "same")`` at the pixels in a mask.

    Measurements go in flat, as a whole frame of which only the mask's pixels are read or, if the
    mask is a grid, as the smaller image that it gives. The formula has black past the frame, but
    a recovery allows for a scene that goes on.

    Parameters
    ----------
    psf : array-like
        The point-spread function, with the image's axes. One of fewer axes serves each channel.
    mask : array-like of bool, optional
        It has the image's shape. Without it, the image has the psf's shape and all of it is read,
        so for a small psf pass ``np.ones(image_shape, bool)``.
    channel_axis : int, optional
        The axis of ``psf`` along which it holds one for each channel. Images have channels last.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa.sensing import ConvolutionSensing
    >>> ConvolutionSensing([1, 1, 1], [True, False, True, False]) @ np.array([1.0, 2.0, 3.0, 4.0])
    array([3., 9.])
    """

    def __init__(
        self, psf: ArrayLike, mask: ArrayLike | None = None, *, channel_axis: int | None = None
    ) -> None:
        self.psf = np.array(as_numbers(psf, "psf"), np.float64)
        if not 1 <= self.psf.ndim <= 3 or not self.psf.size:
            raise ValueError(f"psf has shape {self.psf.shape}, but must have one to three axes.")
        if finite_range(self.psf, "psf") == (0, 0):
            raise ValueError("psf is all zeros, so it measures nothing.")
        self.channel_axis = channel_axis
        axes = self.psf.ndim
        kernel = self.psf
        if channel_axis is not None:
            if axes < 2 or channel_axis not in range(-axes, axes):
                raise ValueError(
                    f"channel_axis={channel_axis!r} is not an axis of channels in a psf of shape "
                    f"{kernel.shape}. For a psf of shape (h, w, channels), set channel_axis=-1."
                )
            kernel = np.moveaxis(kernel, channel_axis, -1)
        mask = np.ones(kernel.shape, bool) if mask is None else mask
        mask = read_mask(mask, tuple(range(axes, 4)))
        if channel_axis is not None and mask.shape[axes - 1 :] != kernel.shape[-1:]:
            raise ValueError(
                f"psf has {kernel.shape[-1]} channels, but mask has shape {mask.shape}. Give the "
                "mask the image's shape, with those channels last."
            )
        if channel_axis is None and kernel.shape[2:] == mask.shape[2:] in [(3,), (4,)]:
            warn(
                f"A psf of shape {kernel.shape} is convolved along all three axes, so it mixes the "
                "channels. If it holds a psf for each channel, set channel_axis=-1.",
                InputWarning,
            )
        self._kernel = kernel.reshape(kernel.shape + (1,) * (mask.ndim - axes))
        self._axes = axes - (channel_axis is not None)
        self._set_mask(mask)

    def _set_mask(self, mask: Array) -> None:
        """Set the mask, and the least periodic grid on which nothing wraps into the image."""
        sides = [mask.shape[i] + self._kernel.shape[i] // 2 for i in range(self._axes)]
        self._grid = tuple(fft.next_fast_len(side, real=True) for side in sides)
        self.mask = mask
        self._kept = np.flatnonzero(mask)
        self.capture_mask = mask
        lines = _lines(mask)
        self.capture_shape = tuple(map(len, lines)) if lines else None
        self._spectrum = _centred_spectrum(self._kernel, self._grid)
        super().__init__(mask.shape, len(self._kept))

    def __reduce__(self) -> tuple[object, ...]:
        return partial(public_constructor(type(self)), channel_axis=self.channel_axis), (
            self.psf,
            self.mask,
        )

    def forward(self, images: Array) -> Array:
        blurred = _filter(images, self._spectrum, self._grid)
        return blurred.reshape(len(images), -1).take(self._kept, axis=1)

    def backward(self, measurements: Array) -> Array:
        frames = np.zeros((len(measurements), self.mask.size), measurements.dtype)
        frames[:, self._kept] = measurements
        return _filter(frames.reshape(-1, *self.mask.shape), self._spectrum.conj(), self._grid)

    def picture_layout(self) -> Array:
        return layout_of_mask(self.mask, self.planar_shape)

    def factor(self) -> Sensor:
        matrices = _factors(self)
        if matrices:
            return _SeparableSensor(matrices, self.planar_shape)
        if self.shape[1] <= SMALL_OPERATOR:
            matrix = self @ np.eye(self.shape[1])
            gain = float(np.linalg.norm(matrix, axis=1).max())
            return DenseSensor(matrix, self.planar_shape, gain)
        return _CirculantSensor(self, self.planar_shape)

    def widen(self) -> tuple[Sensing, tuple[slice, ...]] | None:
        """Extend the height and the width by what the psf reaches from the pixels that are read."""
        mask = self.mask
        light = np.abs(self._kernel)
        margins = [(0, 0)] * mask.ndim
        for axis, read in enumerate(np.nonzero(mask)[: min(self._axes, 2)]):
            profile = np.moveaxis(light, axis, 0).reshape(light.shape[axis], -1).sum(axis=1)
            first, last = np.searchsorted(np.cumsum(profile) / profile.sum(), [_FAINT, 1 - _FAINT])
            middle = (len(profile) - 1) // 2
            before = last - middle - read.min()
            after = middle - first - (mask.shape[axis] - 1 - read.max())
            if mask.shape[axis] > 1:
                margins[axis] = max(int(before), 0), max(int(after), 0)
        if not np.any(margins):
            return None
        wide = cast(ConvolutionSensing, self._copy())
        wide._original = None
        wide._set_mask(np.pad(mask, margins))
        pairs = zip(margins, mask.shape, strict=True)
        return wide, tuple(slice(before, before + side) for (before, _), side in pairs)


class _SeparableSensor(Sensor):
    """A is the Kronecker product of a matrix for each axis, and so are its singular vectors."""

    def __init__(self, matrices: list[Array], shape: Shape) -> None:
        self.shape = shape
        sizes = [float(np.linalg.norm(matrix, axis=1).max()) for matrix in matrices]
        self.gain = math.prod(sizes)
        self.n_measurements = math.prod(map(len, matrices))
        self._rotations = []
        self._rows = []
        energy = np.ones(1)
        for matrix, size in zip(matrices, sizes, strict=True):
            left, values, right = np.linalg.svd(matrix / size, full_matrices=False)
            self._rotations.append(left.T)
            self._rows.append((values[:, None] * right).astype(np.float32))
            energy = np.outer(energy, values**2).ravel()
        self.row_energy = energy.astype(np.float32)

    @staticmethod
    def _apply(matrices: list[Array], rows: Array) -> Array:
        for matrix in matrices:  # Each product moves its axis from the front to the back.
            rows = rows.reshape(len(rows), matrix.shape[1], -1).swapaxes(1, 2) @ matrix.T
        return rows.reshape(len(rows), -1)

    def forward(self, images: Array) -> Array:
        return self._apply(self._rows, to_rows(images))

    def adjoint(self, measurements: Array) -> Array:
        return to_planar(self._apply([rows.T for rows in self._rows], measurements), self.shape)

    def prepare(self, measurements: Array) -> Array:
        return super().prepare(self._apply(self._rotations, measurements))

    def restore(self, data: Array) -> Array:
        return super().restore(self._apply([turn.T for turn in self._rotations], data))


class _CirculantSensor(Sensor):
    """The sensor of any blur, solved with a circulant preconditioner (T. Chan, 1988).

    The image's edges keep A Aᵀ from being circulant itself. The nearest circulant has as its kernel
    the psf's autocorrelation times the mask's.
    """

    def __init__(self, sensing: ConvolutionSensing, shape: Shape) -> None:
        self._sensing = sensing
        self.shape = shape
        self.n_measurements = sensing.shape[0]
        self._mask = sensing.mask
        self._grid = sensing._grid
        axes = tuple(range(sensing._axes))
        self.gain = float(np.sqrt(np.sum(sensing._kernel**2, axis=axes).max()))
        mask = sensing.mask / np.sqrt(np.maximum(sensing.mask.sum(axis=axes), 1))
        overlap, lags = (
            signal.fftconvolve(values, np.flip(values, axes), axes=axes)
            for values in (mask, sensing._kernel / self.gain)
        )
        common = [min(overlap.shape[axis], lags.shape[axis]) for axis in axes]
        product = _middle(overlap, common) * _middle(lags, common)
        self._power = np.abs(_centred_spectrum(product, self._grid)).astype(np.float32)

    def forward(self, images: Array) -> Array:
        return np.asarray(self._sensing.matmat(to_rows(images).T).T / self.gain, np.float32)

    def adjoint(self, measurements: Array) -> Array:
        return to_planar(
            self._sensing.rmatmat(measurements.T).T / np.float32(self.gain), self.shape
        )

    def precondition(self, right: Array, shift: Array) -> Array:
        frames = np.zeros((len(right), *self._mask.shape), np.float32)
        frames[:, self._mask] = right
        inverse = 1 / (self._power + shift.reshape(-1, *[1] * self._mask.ndim))
        return np.ascontiguousarray(_filter(frames, inverse, self._grid)[:, self._mask])


def _factors(sensing: ConvolutionSensing) -> list[Array] | None:
    """Return a matrix for each axis, if the psf is separable and the mask is a grid."""
    kernel = sensing._kernel
    lines = _lines(sensing.mask)
    if (
        lines is None
        or sensing.channel_axis is not None
        or max(sensing.image_shape) > _LONGEST_FACTOR
    ):
        return None
    peak: Any = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    cuts = [kernel[(*peak[:i], slice(None), *peak[i + 1 :])] for i in range(kernel.ndim)]
    cuts[1:] = [cut / kernel[peak] for cut in cuts[1:]]
    if np.abs(math.prod(np.ix_(*cuts)) - kernel).max() > 1e-6 * abs(kernel[peak]):
        return None
    return [
        signal.fftconvolve(np.eye(side), cut[:, None], "same")[line]
        for cut, side, line in zip(cuts, sensing.image_shape, lines, strict=True)
    ]
