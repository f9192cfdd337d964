"""Total variation for a blur, with a free border: ADMM whose every step is closed, by the FFT.

``skcfa.baselines`` solves the same problem, but through a wide psf it is too slow to converge.
"""

import numpy as np
from scipy import fft

_CHECK, _MOST_ITERATIONS, _TOLERANCE = 50, 3000, 2e-3


def _slopes(image):
    return np.array([np.roll(image, -1, axis) - image for axis in (0, 1)])


def _gather(slopes):
    return sum(np.roll(slopes[axis], 1, axis) - slopes[axis] for axis in (0, 1))


def deconvolve(capture, read, psf, weight, fit=1.0):
    """Minimise ``½‖read · (psf * x - capture)‖² + weight · TV(x)``, for a psf of sum 1.

    Return x and ``psf * x``, within the frame. It stops when 50 iterations move x by under 0.2%.
    ``fit`` is ADMM's penalty on the blurred image, which changes only its speed.
    """
    grid = [
        fft.next_fast_len(n + k, real=True) for n, k in zip(capture.shape, psf.shape, strict=True)
    ]
    frame, peak = tuple(map(slice, capture.shape)), capture.max()
    seen, data, kernel = np.zeros((3, *grid), np.float32)
    seen[frame], data[frame] = read, read * capture / peak
    kernel[: psf.shape[0], : psf.shape[1]] = psf / psf.sum()
    blur = fft.rfft2(np.roll(kernel, [-((k - 1) // 2) for k in psf.shape], (0, 1)))
    impulse, smooth = np.zeros(grid, np.float32), 30 * weight
    impulse[0, 0] = 1
    scale = fit * np.abs(blur) ** 2 + smooth * fft.rfft2(_gather(_slopes(impulse))).real
    blurred = image = checked = np.full(grid, data.sum() / seen.sum(), np.float32)
    misfit, excess = np.zeros_like(image), _slopes(0 * image)
    for done in range(1, _MOST_ITERATIONS + 1):
        target = (data + fit * (blurred + misfit)) / (seen + fit)
        slopes = _slopes(image) + excess
        slopes *= np.maximum(1 - weight / smooth / (np.hypot(*slopes) + 1e-12), 0)
        misfit, excess = misfit + blurred - target, excess + _slopes(image) - slopes
        spectrum = fit * blur.conj() * fft.rfft2(target - misfit, workers=-1)
        spectrum += smooth * fft.rfft2(_gather(slopes - excess), workers=-1)
        image, blurred = (fft.irfft2(h * spectrum / scale, grid, workers=-1) for h in (1, blur))
        if done % _CHECK == 0:
            if np.linalg.norm((image - checked)[frame]) < _TOLERANCE * np.linalg.norm(image[frame]):
                break
            checked = image
    print(f"Deconvolution took {done} iterations.", flush=True)
    return peak * image[frame] / psf.sum(), peak * blurred[frame]
