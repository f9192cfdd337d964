"""
A colour photograph, with no training
=====================================

A photograph from 10% of its Hadamard measurements, beside total variation. No matrix is ever built.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import recover
from skcfa.baselines import total_variation
from skcfa.metrics import psnr
from skcfa.plotting import plot_images
from skcfa.sensing import HadamardSensing

scene = load_sample_image("flower.jpg")[90:346, 190:446] / 255
rng = np.random.RandomState(0)
rows = np.union1d(rng.permutation(scene.size)[: scene.size // 10], [0, 2**17])  # With the sums.
camera = HadamardSensing(rng.permutation(scene.size), rows)
y = camera @ scene.ravel()

image = recover(y, camera, scene.shape, value_range=(0, 1))
rival = total_variation(y, camera, scene.shape, value_range=(0, 1))[0]

figure = plot_images(
    {"": [scene, rival, image]}, figure=pyplot.figure(figsize=(9, 3.3), layout="compressed")
)
titles = [f"{name}, {psnr([scene], [x]):.1f} dB" for name, x in (("TV", rival), ("skcfa", image))]
for axes, title in zip(figure.axes, ["scene", *titles], strict=True):
    axes.set_title(title)
pyplot.show()
