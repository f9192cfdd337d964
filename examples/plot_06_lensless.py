"""
A lensless camera
=================

A diffuser spreads each point of the scene over the sensor, of which half the pixels are read.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import recover
from skcfa.baselines import total_variation
from skcfa.metrics import psnr
from skcfa.plotting import plot_images
from skcfa.sensing import ConvolutionSensing

scene = (
    load_sample_image("flower.jpg")[90:346, 190:446, 0].reshape(128, 2, 128, 2).mean((1, 3)) / 255
)
rng = np.random.RandomState(0)
psf = (rng.rand(41, 41) < 0.03) / 50
read = rng.rand(*scene.shape) < 0.5
camera = ConvolutionSensing(psf, read)
capture = camera @ scene.ravel()

image = recover(capture, camera, value_range=(0, 1))
rival = total_variation(capture, camera, scene.shape, value_range=(0, 1), max_iter=200)[0]

figure = plot_images(
    {"": [scene, rival, image]}, figure=pyplot.figure(figsize=(9, 3.3), layout="compressed")
)
titles = [f"{name}, {psnr([scene], [x]):.1f} dB" for name, x in (("TV", rival), ("skcfa", image))]
for axes, title in zip(figure.axes, ["scene", *titles], strict=True):
    axes.set_title(title)
pyplot.show()
