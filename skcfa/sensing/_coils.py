"""Magnetic resonance, through several receiving coils."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from skcfa._runtime.arrays import as_complex, finite_range
from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning
from skcfa.sensing._base import Sensing, read_mask
from skcfa.sensing._coil_maps import estimate_maps
from skcfa.sensing._fourier import warn_of_shift

_PLANE = (-2, -1)


def _read_coils(values: ArrayLike, name: str) -> Array:
    array = as_complex(values, name)
    remedy = (
        f"Coils go first: if they are last, as in BART's (x, y, z, coils), pass "
        f"np.moveaxis(np.squeeze({name}), -1, 0), a slice at a time."
    )
    if (
        array.ndim != 3
        or not array.size
        or len(array) > min(max(array.shape[1:]), 4 * array.shape[2])
    ):
        raise ValueError(f"{name} has shape {array.shape}, but must be (coils, h, w). {remedy}")
    if len(array) > array.shape[2]:
        warn(f"{name} of shape {array.shape} is read as {len(array)} coils. {remedy}", InputWarning)
    if finite_range(np.abs(array), name) == (0, 0):
        raise ValueError(f"{name} is all zeros, so nothing is measured.")
    return array


class CoilSensing(Sensing):
    """Measure ``fftshift(fft2(ifftshift(maps[c] * image), norm="ortho"))[mask]`` for each coil.

    That is SigPy's convention; BART has the same transform, but its coils come after the image's
    axes. With one map of ones, this is ``sigpy.fft``. The k-space goes in as ``(coils, h, w)``, of
    which only the mask's entries are read, as ``(coils, mask.sum())``, or flat. ``recover`` and
    the baselines take the image to be complex.

    Parameters
    ----------
    maps : array-like of shape (coils, h, w)
        Each coil's complex sensitivity.
    mask : array-like of bool, shape (h, w)
        The frequencies that are measured, with zero in the middle.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa.sensing import CoilSensing
    >>> coils = CoilSensing([np.ones((2, 2)), np.eye(2)], [[False, False], [False, True]])
    >>> (coils @ np.array([1.0, 2.0, 3.0, 4.0])).real
    array([5. , 2.5])
    """

    def __init__(self, maps: ArrayLike, mask: ArrayLike) -> None:
        self.maps = _read_coils(maps, "maps")
        self.mask = read_mask(mask, (2,))
        if self.maps.shape[1:] != self.mask.shape:
            raise ValueError(
                f"maps has shape {self.maps.shape}, and mask {self.mask.shape}. They must be "
                "(coils, h, w) and (h, w)."
            )
        self._kept = fft.fftshift(np.arange(self.mask.size).reshape(self.mask.shape))[self.mask]
        shifted = fft.ifftshift(self.maps, _PLANE)
        self._shifted = {np.dtype(k): shifted.astype(k) for k in (np.complex64, np.complex128)}
        super().__init__(self.mask.shape, len(self.maps) * len(self._kept), np.complex128)
        self.n_detectors = len(self.maps)
        self.capture_shape = (len(self.maps), len(self._kept))
        self.capture_mask = np.broadcast_to(self.mask, self.maps.shape)

    @classmethod
    def from_kspace(cls, kspace: ArrayLike) -> "CoilSensing":
        """Find the mask, and estimate the maps from the fully sampled middle.

        The method is ESPIRiT (Uecker et al., 2014), with one set of maps and no cropping.

        Parameters
        ----------
        kspace : array-like of shape (coils, h, w)
            With frequency zero in the middle, and zeros where nothing was measured.

        Returns
        -------
        sensing : CoilSensing
            The sensing of that k-space.
        """
        values = _read_coils(kspace, "kspace")
        mask = np.any(values != 0, axis=0)
        return cls(estimate_maps(values / np.abs(values).max(), mask), mask)

    def __reduce__(self) -> tuple[object, ...]:
        return public_constructor(type(self)), (self.maps, self.mask)

    def forward(self, images: Array) -> Array:
        maps = self._shifted[np.result_type(images, np.complex64)]
        seen = maps * fft.ifftshift(images, _PLANE)[:, None]
        spectra = fft.fft2(seen, norm="ortho", overwrite_x=True).reshape(*seen.shape[:2], -1)
        return np.reshape(spectra.take(self._kept, axis=2), (len(images), -1))

    def backward(self, measurements: Array) -> Array:
        maps = self._shifted[np.result_type(measurements, np.complex64)]
        spectra = np.zeros((len(measurements), len(maps), self.mask.size), maps.dtype)
        spectra[..., self._kept] = measurements.conj().reshape(len(spectra), len(maps), -1)
        seen = fft.fft2(spectra.reshape(-1, *maps.shape), norm="ortho", overwrite_x=True)
        seen *= maps
        return np.asarray(fft.fftshift(seen.sum(axis=1).conj(), _PLANE))

    def check_capture(self, measurements: Array) -> None:
        remedy = "Frequency zero goes in the middle: apply np.fft.fftshift to the last two axes."
        warn_of_shift(measurements, self.mask.shape, self._kept, remedy)

    def likely_mistakes(self) -> str:
        return (
            "that the k-space and the mask have frequency zero in the middle (fftshift), that the "
            "maps are these coils' and in their order, any offset, and that a complex scene is "
            "allowed"
        )
