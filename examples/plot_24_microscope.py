"""
A noisy frame from a microscope
===============================

A fluorescence microscope counts a few photons at each pixel. Its camera multiplies them by a gain,
adds an offset and some read noise, and rounds the result. ``denoise`` is told none of this. The
Gaussian blur has the width that does best on this very frame.

The frame is simulated from a crop of BBBC039, of the Broad Bioimage Benchmark Collection (CC0).
"""

from importlib.resources import files

import numpy as np
from matplotlib import pyplot
from scipy.ndimage import gaussian_filter

from skcfa import denoise
from skcfa.metrics import psnr
from skcfa.plotting import plot_images

with np.load(files("skcfa.datasets") / "nuclei_crop.npz") as stored:
    nuclei = stored["image"][:128, :128].astype(float)
photons = 15 * (nuclei - nuclei.min()) / np.ptp(nuclei)

rng = np.random.RandomState(0)
gain, offset = 12, 100
scene = gain * photons + offset
frame = np.round(gain * rng.poisson(photons) + offset + rng.normal(0, 3, scene.shape))


def quality(image):
    return psnr([scene], [image], data_range=np.ptp(scene))


blurred = max((gaussian_filter(frame, width) for width in (0.7, 1, 1.4, 2)), key=quality)
denoised = denoise(frame)
for name, image in {"frame": frame, "Gaussian blur": blurred, "denoise": denoised}.items():
    print(f"{name}: {quality(image):.1f} dB")
plot_images(
    {"scene, frame,\nblurred and\ndenoised": [scene, frame, blurred, denoised]},
    value_range=(scene.min(), scene.max()),
)
pyplot.show()
