"""T Tᵀ: as a dense matrix for small images, and as a spectrum for any."""

import numpy as np
from scipy import fft, linalg

from skcfa._convolution.operator import Convolution
from skcfa._runtime.types import Array, Shape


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


class Spectrum:
    """A basis in which T Tᵀ, on a padded grid, is at most the diagonal ``gram``.

    The basis is Fourier's along the axes. Channels that share codes are first rotated to where
    the filters leave them uncorrelated, and Gershgorin's bound covers what coupling remains.
    """

    def __init__(self, convolution: Convolution) -> None:
        filters, self._grid = convolution.filters, convolution.grid[1:]
        depth = filters.shape[2]
        self._rotation = None
        #: The relative power of each rotated channel.
        self.power = np.ones((convolution.grid[0], 1, 1))
        if depth > 1:
            power, rotation = linalg.eigh(
                np.tensordot(filters, filters, ((0, 1, 3, 4), (0, 1, 3, 4))).astype(float)
            )
            filters = np.moveaxis(np.moveaxis(filters, 2, -1) @ rotation, -1, 2)
            self._rotation = rotation.astype(convolution.dtype)
            self.power = np.resize(np.maximum(power / power.mean(), 1e-2), self.power.shape)
        weights = np.sqrt(self.power[:depth])
        rows = _autocorrelation(filters).reshape(-1, depth, *np.multiply(filters.shape[3:], 2) - 1)
        self.gram = np.sqrt(self.power) * [
            (np.abs(fft.rfft2(row, self._grid)) / weights).sum(axis=0) for row in rows
        ]

    def frequencies(self) -> Array:
        """Return each entry's squared frequency, in cycles per pixel."""
        return np.asarray(
            fft.fftfreq(self._grid[0])[:, None] ** 2 + fft.rfftfreq(self._grid[1]) ** 2
        )

    def _rotate(self, images: Array, back: bool) -> Array:
        if self._rotation is None:
            return images
        banks = images.reshape(-1, len(self._rotation), self._grid[0] * self._grid[1])
        rotation = self._rotation if back else self._rotation.T
        return np.asarray(rotation @ banks).reshape(images.shape)

    def forward(self, images: Array) -> Array:
        """Return the images' coefficients."""
        return np.asarray(fft.rfft2(self._rotate(images, back=False)))

    def inverse(self, coefficients: Array) -> Array:
        """Undo ``forward``."""
        return self._rotate(fft.irfft2(coefficients, self._grid), back=True)
