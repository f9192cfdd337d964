"""
Denoising an image
==================

A noisy image is a measurement of every pixel. The level of its noise is found.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import recover
from skcfa.metrics import psnr
from skcfa.plotting import plot_images
from skcfa.sensing import MaskSensing

scene = load_sample_image("flower.jpg")[120:280, 230:390] / 255
noisy = scene + np.random.RandomState(0).normal(0, 0.1, scene.shape)

image, info = recover(noisy.ravel(), MaskSensing(np.ones(noisy.shape, bool)), return_info=True)
print(f"Noise of {info.noise:.2f} was assumed")
print(f"{psnr([scene], [noisy]):.1f} dB became {psnr([scene], [image]):.1f} dB")
plot_images({"scene, noisy,\nand denoised": [scene, noisy, image]}, value_range=(0, 1))
pyplot.show()
