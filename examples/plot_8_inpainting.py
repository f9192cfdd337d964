"""
Inpainting with a mask
======================

The known pixels are the measurements. Everything is learned from the damaged photograph itself.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import CompressiveCFATransformer
from skcfa.metrics import psnr
from skcfa.plotting import plot_images
from skcfa.sensing import MaskSensing

image = load_sample_image("flower.jpg")[60:380:2, 160:480:2, 0] / 255
known = np.random.RandomState(0).rand(*image.shape) < 0.4
known[70:73] = False  # A scratch.

cfa = CompressiveCFATransformer(
    sensing=MaskSensing(known), input="measurements", max_iter=50, random_state=0
)
measurements = image[known][None]
recovered = cfa.fit(measurements).reconstruct(measurements)
print(f"{psnr([image], recovered):.1f} dB")
plot_images({"original, damaged\nand recovered": [image, image * known, *recovered]})
pyplot.show()
