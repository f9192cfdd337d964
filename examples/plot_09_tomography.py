"""
Tomography from a few views
===========================

Twenty noisy views of a simulated head, and the map of the error that comes with the image.
"""

import numpy as np
from matplotlib import pyplot

from skcfa import recover
from skcfa.metrics import psnr
from skcfa.plotting import plot_error_map
from skcfa.sensing import RadonSensing

down, across = np.mgrid[-1:1:96j, -1:1:96j]
scene = np.zeros((96, 96))
for value, y, x, height, width in (
    (1.0, 0, 0, 0.9, 0.7),
    (-0.6, 0, 0, 0.8, 0.62),
    (-0.3, -0.1, -0.22, 0.35, 0.12),
    (-0.3, -0.1, 0.22, 0.28, 0.1),
    (0.3, 0.5, 0.1, 0.08, 0.14),
):
    scene += value * np.clip(12 * (1 - np.hypot((down - y) / height, (across - x) / width)), 0, 1)

scanner = RadonSensing(scene.shape, np.arange(20) * 9)
sinogram = (scanner @ scene.ravel()).reshape(96, 20)
sinogram += np.random.RandomState(0).normal(0, 0.2, sinogram.shape)

image, std, info = recover(sinogram, scanner, return_std=True, return_info=True)
print(f"{psnr([scene], [image]):.1f} dB, with noise taken to be {info.noise:.2f}")
print(f"{np.mean(np.abs(image - scene) < 2 * std):.0%} of the pixels are within two deviations")
plot_error_map(image, std)
pyplot.show()
