"""Coils' sensitivities from the middle of their k-space, by ESPIRiT (Uecker et al., 2014).

Small patches of all the coils' k-space lie in a subspace. The projection on it is a convolution, so
in the image it is a matrix at each pixel, whose leading eigenvector is the coils' values there.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from skcfa._runtime.types import Array

# The calibration region has between these numbers of frequencies on each side of zero.
_LEAST_REACH = 2
_MOST_REACH = 16
_LARGEST_PATCH = 6
_WEAKEST = 0.02  # The subspace leaves out singular values below this share of the greatest.
_POWER_STEPS = 20


def _middle(kspace: Array, mask: Array) -> Array:
    """Return the largest rectangle about frequency zero that is measured whole."""
    down, across = (np.abs(np.arange(n) - n // 2) for n in mask.shape)
    reaches = [range(_LEAST_REACH, min((n - 1) // 2, _MOST_REACH) + 1) for n in mask.shape]
    whole = [
        (a, b) for a in reaches[0] for b in reaches[1] if mask[np.ix_(down <= a, across <= b)].all()
    ]
    if not whole:
        raise ValueError(
            "kspace has no fully sampled middle, of at least 5 by 5, to estimate the coils' maps "
            "from. Pass maps, as CoilSensing(maps, mask). If frequency zero comes first, apply "
            "np.fft.fftshift to the last two axes."
        )
    a, b = max(whole, key=lambda pair: pair[0] * pair[1])
    return kspace[:, down <= a][:, :, across <= b]


def _waves(side: int, count: int) -> Array:
    """Return ``(side, count)``: the frequencies about zero, at the pixels about the middle."""
    turns = np.outer(np.arange(side) - side // 2, np.arange(count) - count // 2) / side
    return np.asarray(np.exp(2j * np.pi * turns))


def _projection_kernel(middle: Array) -> Array:
    """Return the convolution, ``(coils, coils, rows, columns)``, that projects on the subspace."""
    coils = len(middle)
    ph, pw = (min(n // 3 + 1, _LARGEST_PATCH) for n in middle.shape[1:])
    patches = sliding_window_view(middle, (coils, ph, pw)).reshape(-1, coils * ph * pw)
    _, values, vectors = np.linalg.svd(patches, full_matrices=False)
    basis = vectors[values > _WEAKEST * values[0]].reshape(-1, coils, ph, pw)
    spectra = fft.fft2(basis, (2 * ph - 1, 2 * pw - 1))
    products = np.einsum("kayx,kbyx->abyx", spectra, spectra.conj()) / (ph * pw)
    return np.asarray(fft.fftshift(fft.ifft2(products), (2, 3)))


def estimate_maps(kspace: Array, mask: Array) -> Array:
    """Return maps of norm 1 at each pixel, with the phase of the coils' blurred images."""
    middle = _middle(kspace, mask)
    h, w = mask.shape
    taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in middle.shape[1:]))
    blurred = _waves(h, taper.shape[0]) @ (middle * taper) @ _waves(w, taper.shape[1]).T
    kernel = _projection_kernel(middle)
    maps = np.empty_like(blurred)
    across = kernel @ _waves(w, kernel.shape[3]).T
    for row, wave in enumerate(_waves(h, kernel.shape[2])):
        matrices = np.moveaxis(wave @ across, 2, 0)
        vectors = blurred[:, row].T[..., None]
        for _ in range(_POWER_STEPS):
            vectors = matrices @ vectors
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300
        maps[:, row] = vectors[..., 0].T
    return maps
