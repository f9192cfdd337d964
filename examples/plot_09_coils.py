"""
MR through several coils
========================

Four simulated coils see a complex scene, at a quarter of its frequencies. Their sensitivities are
estimated from the middle of the k-space.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import recover
from skcfa.metrics import psnr
from skcfa.plotting import plot_images
from skcfa.sensing import CoilSensing

photograph = load_sample_image("flower.jpg")[74:362, 174:462, 0] / 255
down, across = np.mgrid[-1:1:96j, -1:1:96j]
radius, rng = np.hypot(down, across), np.random.RandomState(0)
magnitude = photograph.reshape(96, 3, 96, 3).mean((1, 3)) * np.clip(10 * (0.9 - radius), 0, 1)
maps = np.array([np.exp(-(np.abs(down + 1j * across - 1j**c) ** 2) / 2 + 1j * c) for c in range(4)])
mask = (rng.rand(96, 96) < 0.2) | (radius < 0.3)

truth = CoilSensing(maps / np.linalg.norm(maps, axis=0), mask)
kspace = np.zeros(maps.shape, complex)
kspace[:, mask] = (truth @ (magnitude * np.exp(2j * radius**2)).ravel()).reshape(4, -1)
kspace[:, mask] += rng.normal(0, 0.005, (4, mask.sum(), 2)) @ [1, 1j]

coils = CoilSensing.from_kspace(kspace)
image = np.abs(recover(kspace, coils))
zero_filled = np.abs(coils.H @ kspace[:, mask].ravel()).reshape(96, 96)

shown = {"scene": magnitude, "zero-filled": zero_filled, "skcfa": image}
figure = plot_images(
    {"": list(shown.values())}, figure=pyplot.figure(figsize=(9, 3.3), layout="compressed")
)
for axes, (name, x) in zip(figure.axes, shown.items(), strict=True):
    axes.set_title(
        name if x is magnitude else f"{name}, {psnr([magnitude], [x], data_range=1):.1f} dB"
    )
pyplot.show()
