"""The cases that both speed benchmarks use, and the objective by which both sides are judged."""

import numpy as np
from scipy.signal import fftconvolve

ALPHA = 0.1


def cases(data, side=128):
    """Return, by name: training images, test images, the number of filters and their size."""
    training, _, test, _ = data.mnist()
    faces, others = data.faces()
    large = next(image for image in data.photographs("set11") if len(image) == 512)
    crops = [image[:128, :128] for image in data.photographs("t91") if min(image.shape) >= 128]
    return {
        "digits": (training[:1000], test[:100], 16, 7),
        "faces": (faces, others[::67], 16, 13),
        "photograph": (np.array(crops), large[None, 200 : 200 + side, 200 : 200 + side], 32, 8),
    }


def objective(images, filters, codes):
    """½‖x - Σ filter * code‖² + alpha ‖codes‖₁, summed over the images, by SciPy in float64."""
    total = ALPHA * np.abs(codes).sum(dtype=float)
    for image, maps in zip(images, codes, strict=True):
        synthesis = fftconvolve(maps.astype(float), filters, "valid", axes=(1, 2)).sum(axis=0)
        total += np.sum((synthesis - image) ** 2) / 2
    return total


def padded(images, size):
    """Return SPORCO's signal and mask for our boundary: its circular grid is our code map."""
    margins = [(size - 1, 0), (size - 1, 0)]
    signal = np.ascontiguousarray(np.pad(np.moveaxis(images, 0, -1), [*margins, (0, 0)]))
    return signal, np.pad(np.ones(images.shape[1:], np.float32), margins)[..., None]
