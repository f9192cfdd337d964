"""
Your own matrix and measurements
================================

A mirror array shows 64 patterns of zeros and ones on each block of 16 by 16 pixels, and a noisy
detector reads them. The first part stands in for the camera: with a real one, load its ``patterns``
and ``measurements`` instead.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import recover
from skcfa.plotting import plot_images
from skcfa.sensing import BlockSensing

rng = np.random.RandomState(0)
scene = load_sample_image("flower.jpg")[60:380:2, 160:480:2, 0] / 255
patterns = rng.randint(2, size=(64, 16 * 16))
blocks = scene.reshape(10, 16, 10, 16).swapaxes(1, 2).reshape(100, -1)
measurements = blocks @ patterns.T + rng.normal(scale=0.1, size=(100, 64))

# %%
# One image's measurements are those of its blocks, in raster order. Their noise is found.

image = recover(measurements.ravel(), BlockSensing(patterns, (16, 16)), image_shape=(160, 160))
plot_images({"scene, and\nrecovered": [scene, image]})
pyplot.show()
