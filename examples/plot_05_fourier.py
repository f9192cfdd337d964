"""
A scanner that samples the spectrum
===================================

Complex values at about a fifth of the frequencies, mostly the low ones.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import recover
from skcfa.baselines import total_variation
from skcfa.metrics import psnr
from skcfa.plotting import plot_images
from skcfa.sensing import FourierSensing

scene = (
    load_sample_image("flower.jpg")[90:346, 190:446, 0].reshape(128, 2, 128, 2).mean((1, 3)) / 255
)
radius = np.hypot(*np.meshgrid(np.fft.fftfreq(128), np.fft.fftfreq(128)))
mask = np.random.RandomState(0).rand(128, 128) < 1.3 / (1 + (radius / 0.14) ** 2) - 0.03
spectrum = np.fft.fft2(scene)[mask]

image = recover(spectrum, FourierSensing(mask))
rival = total_variation(spectrum, FourierSensing(mask), scene.shape)[0]

figure = plot_images(
    {"": [scene, rival, image]}, figure=pyplot.figure(figsize=(9, 3.3), layout="compressed")
)
titles = [f"{name}, {psnr([scene], [x]):.1f} dB" for name, x in (("TV", rival), ("skcfa", image))]
for axes, title in zip(figure.axes, ["scene", *titles], strict=True):
    axes.set_title(title)
pyplot.show()
