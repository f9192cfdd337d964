"""A prior for signals that needs no training: they are sparse in short-time spectra of some length.

Spikes and steps suit short windows, and tones long ones. The spectra of each length are shrunk, and
the results are mixed, stretch by stretch, by Stein's estimate of their errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from skcfa._kernels.patches import patches_of
from skcfa._priors.protocols import Channels
from skcfa._runtime.types import Array

_OVERLAP = 4  # The number of windows that cover each sample.
_THRESHOLD = 1.8  # Coefficients below this many standard deviations are removed.
_STRETCH = 128  # The number of samples over which an estimated error is averaged.
_CONFIDENCE = 6.0  # The inverse temperature of the mixture, for squared errors in units of σ².


def _shrink(signals: Array, levels: Array, size: int) -> tuple[Array, Array]:
    """Return an estimate of ``(n, length, 1)`` signals by windows of one size, and its risk."""
    frames = patches_of(signals.shape[1:], (size,), (max(size // _OVERLAP, 1),))
    window = np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size)
    spectra = fft.rfft(frames.gather(signals) * window)
    power = np.abs(spectra) ** 2 / (frames.gather(levels**2) @ window[:, None] ** 2)
    removed = (_THRESHOLD**2 / np.maximum(power, _THRESHOLD**2)) ** 2
    risk = np.mean(removed**2 * power + 2 * (removed < 1) * (1 + removed), axis=2, keepdims=True)
    cover = frames.scatter(np.ones_like(risk[:1]) * window**2)
    estimate = frames.scatter(window * fft.irfft((1 - removed) * spectra, size))
    return estimate / cover, frames.scatter(risk * window**2) / cover


@dataclass(frozen=True)
class SpectralDenoiser:
    """Denoises signals, in any units. A very thin picture is read as signals along its length."""

    name = "spectra"

    def __call__(
        self, images: Array, sigma: Array, *, view: int = 0, channels: Channels = Channels.COLOURS
    ) -> Array:
        axis = 2 + int(np.argmax(images.shape[2:]))
        length = images.shape[axis]
        baseline = np.median(images, axis=axis, keepdims=True)
        centred = np.moveaxis(images - baseline, axis, -1)
        levels = np.moveaxis(np.broadcast_to(sigma, images.shape), axis, -1)
        signals, levels = (a.astype(np.float32).reshape(-1, length, 1) for a in (centred, levels))
        results = [_shrink(signals, levels, 2**power) for power in range(length.bit_length())]
        estimates, risks = zip(*results, strict=True)
        risk = ndimage.uniform_filter1d(np.array(risks), _STRETCH, axis=2)
        mixed = np.sum(special.softmax(-_CONFIDENCE * risk, axis=0) * estimates, axis=0)
        return np.asarray(baseline + np.moveaxis(mixed.reshape(centred.shape), -1, axis))
