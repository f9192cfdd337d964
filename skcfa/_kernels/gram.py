"""T Tᵀ: as a dense matrix for small images, and bounded by a diagonal in some basis for any."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import fft, linalg

from skcfa._kernels.convolution import Convolution
from skcfa._runtime.types import Array, Shape
from skcfa._runtime.workers import spare_cores

_LANCZOS_STEPS = 8
_SAFETY = 1.06  # So few steps underestimate the greatest eigenvalue by less than this factor.
_LONGEST_SEPARABLE = 192  # For longer sides, the FFT's speed is worth its margin.


def _autocorrelation(filters: Array) -> Array:
    """Return ``(banks, depth, depth, 2fh - 1, 2fw - 1)``, with lag zero in the middle."""
    lags = (2 * filters.shape[3] - 1, 2 * filters.shape[4] - 1)
    spectra = fft.rfft2(filters.astype(np.float64), lags)
    spectra = np.ascontiguousarray(spectra.transpose(0, 3, 4, 2, 1))
    cross = (spectra @ spectra.conj().swapaxes(3, 4)).transpose(0, 3, 4, 1, 2)
    return np.asarray(fft.fftshift(fft.irfft2(cross, lags), axes=(3, 4)))


def dense_gram(filters: Array, shape: Shape) -> Array:
    """Return T Tᵀ over the pixels, channels first. Codes overhang the image, so it is Toeplitz."""
    _, h, w = shape
    fh, fw = filters.shape[3:]
    table = np.pad(_autocorrelation(filters), [(0, 0)] * 3 + [(h, h), (w, w)])
    down = np.subtract.outer(np.arange(h), np.arange(h))[:, None, :, None] + h + fh - 1
    across = np.subtract.outer(np.arange(w), np.arange(w))[None, :, None, :] + w + fw - 1
    size = filters.shape[2] * h * w
    blocks = [bank[:, :, down, across].transpose(0, 2, 3, 1, 4, 5) for bank in table]
    return np.asarray(linalg.block_diag(*(block.reshape(size, size) for block in blocks)))


class Basis(ABC):
    """A basis of images in which T Tᵀ is at most the diagonal ``gram``.

    Channels that share codes are first rotated to where the filters leave them uncorrelated.
    """

    gram: Array

    def __init__(self, convolution: Convolution) -> None:
        filters = convolution.filters
        self._grid = convolution.grid[1:]
        self._rotation = None
        #: The relative power of each rotated channel.
        self.power = np.ones((convolution.grid[0], 1, 1))
        if filters.shape[2] > 1:
            moments = np.tensordot(filters, filters, ((0, 1, 3, 4), (0, 1, 3, 4)))
            power, rotation = linalg.eigh(moments.astype(float))
            filters = np.moveaxis(np.moveaxis(filters, 2, -1) @ rotation, -1, 2)
            self._rotation = rotation.astype(convolution.dtype)
            self.power = np.resize(np.maximum(power / power.mean(), 1e-2), self.power.shape)
        self._lags = _autocorrelation(filters)

    def _rotate(self, images: Array, back: bool) -> Array:
        if self._rotation is None:
            return images
        banks = images.reshape(-1, len(self._rotation), self._grid[0] * self._grid[1])
        rotation = self._rotation if back else self._rotation.T
        return np.asarray(rotation @ banks).reshape(images.shape)

    @abstractmethod
    def forward(self, images: Array) -> Array:
        """Return the images' coefficients."""

    @abstractmethod
    def inverse(self, coefficients: Array) -> Array:
        """Undo ``forward``."""


class Spectrum(Basis):
    """The Fourier basis on a padded grid. Gershgorin's bound covers the coupling of channels."""

    def __init__(self, convolution: Convolution) -> None:
        super().__init__(convolution)
        weights = np.sqrt(self.power[: self._lags.shape[1]])
        rows = self._lags.reshape(-1, *self._lags.shape[2:])
        self.gram = np.sqrt(self.power) * [
            (np.abs(fft.rfft2(row, self._grid)) / weights).sum(axis=0) for row in rows
        ]

    def forward(self, images: Array) -> Array:
        return np.asarray(fft.rfft2(self._rotate(images, False), workers=spare_cores(images.size)))

    def inverse(self, coefficients: Array) -> Array:
        images = fft.irfft2(coefficients, self._grid, workers=spare_cores(2 * coefficients.size))
        return self._rotate(images, back=True)


def suits_separable(shape: Shape) -> bool:
    """Tell whether images are small enough for a dense basis along each axis."""
    return max(shape[1:]) <= _LONGEST_SEPARABLE


class Separable(Basis):
    """The eigenvectors of T Tᵀ along a column, times those along a row.

    They fit the image's edges, so it needs no padding, whose unknown pixels are slow to settle.
    The diagonal of ``T Tᵀ + ridge`` is scaled until it bounds the whole, by Lanczos's method.
    """

    def __init__(self, convolution: Convolution, ridge: float) -> None:
        super().__init__(convolution)
        own = np.einsum("bccij->bcij", self._lags).reshape(-1, *self._lags.shape[3:])
        mean = own.mean(axis=0)
        vectors = []
        overlaps = []
        for lags, side in zip(
            (mean[:, len(mean.T) // 2], mean[len(mean) // 2]), self._grid, strict=True
        ):
            reach = len(lags) // 2
            column = np.pad(lags[reach:], (0, side))[:side]
            vectors.append(np.linalg.eigh(linalg.toeplitz(column))[1])
            shifts = np.minimum(np.abs(np.arange(-reach, reach + 1)), side)
            overlaps.append([np.sum(vectors[-1][d:] * vectors[-1][: side - d], 0) for d in shifts])
        self._down, self._across = (v.astype(convolution.dtype) for v in vectors)
        self._back = np.ascontiguousarray(self._across.T)
        diagonal = np.maximum(np.transpose(overlaps[0]) @ own @ overlaps[1], 0) + ridge
        self.gram = _SAFETY * self._excess(diagonal**-0.5, ridge) * diagonal - ridge

    def _excess(self, scales: Array, ridge: float) -> float:
        """Return the greatest eigenvalue of ``T Tᵀ + ridge``, with ``scales`` on both sides."""
        banks, depth, _, *lags = self._lags.shape
        h, w = self._grid
        top, left = lags[0] // 2, lags[1] // 2
        grid = fft.next_fast_len(h + top, True), fft.next_fast_len(w + left, True)
        grid = max(grid[0], lags[0]), max(grid[1], lags[1])
        spectra = fft.rfft2(self._lags.astype(np.float32), grid)
        vector = np.random.default_rng(0).standard_normal(scales.shape)
        main: list[float] = []
        vector = vector / np.linalg.norm(vector)
        previous = 0 * vector
        off = [0.0]
        while len(main) < _LANCZOS_STEPS and (not main or off[-1] > 1e-4):
            image = (self._down @ (scales * vector).astype(np.float32)) @ self._back
            mixed = (spectra * fft.rfft2(image, grid).reshape(banks, 1, depth, grid[0], -1)).sum(2)
            image = fft.irfft2(mixed, grid)[..., top : top + h, left : left + w].reshape(-1, h, w)
            product = scales * (self._down.T @ image @ self._across + ridge * scales * vector)
            main.append(float(np.vdot(product, vector)))
            product -= main[-1] * vector + off[-1] * previous
            off.append(float(np.linalg.norm(product)))
            vector, previous = product / (off[-1] or 1.0), vector
        return float(linalg.eigvalsh_tridiagonal(main, off[1:-1])[-1])

    @staticmethod
    def _apply(down: Array, images: Array, across: Array) -> Array:
        """Apply a basis along each axis, an image at a time, so that none depends on its batch."""
        rows = (images.reshape(len(images), -1, len(across)) @ across).reshape(images.shape)
        return np.asarray(down @ rows if len(down) > 1 else rows)

    def forward(self, images: Array) -> Array:
        return self._apply(self._down.T, self._rotate(images, back=False), self._across)

    def inverse(self, coefficients: Array) -> Array:
        return self._rotate(self._apply(self._down, coefficients, self._back), back=True)
