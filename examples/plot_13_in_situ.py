"""
Learning in situ
================

No clean image is seen here. The filters and the prior come from 157 measurements of each of 50
digits, and from knowing that pixels lie between 0 and 1.
"""

import numpy as np
from matplotlib import pyplot

from skcfa import CompressiveCFATransformer
from skcfa.datasets import load_mnist_sample
from skcfa.metrics import psnr
from skcfa.plotting import plot_images

digits = load_mnist_sample()
A = np.random.RandomState(0).standard_normal((157, 784))
Y = digits.data[:50] @ A.T

cfa = CompressiveCFATransformer(
    sensing=A, input="measurements", image_shape=(28, 28), value_range=(0, 1), random_state=0
)
recovered = cfa.fit(Y).reconstruct(Y)
print(f"{psnr(digits.images[:50], recovered):.1f} dB")
plot_images({"never seen": digits.images, "recovered": recovered})
pyplot.show()
