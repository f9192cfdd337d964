"""
Denoising an image
==================

``denoise`` needs no training. Here it is told the level of the noise, and then left to find it.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import denoise
from skcfa.metrics import psnr
from skcfa.plotting import plot_images

scene = load_sample_image("flower.jpg")[120:280, 230:390] / 255
noisy = scene + np.random.RandomState(0).normal(0, 0.1, scene.shape)

told, found = denoise(noisy, 0.1), denoise(noisy)
for name, image in {"noisy": noisy, "level given": told, "level found": found}.items():
    print(f"{name}: {psnr([scene], [image]):.1f} dB")
plot_images(
    {"scene, noisy,\nlevel given\nand level found": [scene, noisy, told, found]}, value_range=(0, 1)
)
pyplot.show()
