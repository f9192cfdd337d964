"""
Learning in situ
================

No clean image is seen here. The filters and the prior come from 78 measurements of each of 500
digits, and from knowing that pixels lie between 0 and 1. The digits shown are new ones.
"""

import numpy as np
from matplotlib import pyplot

from skcfa import CompressiveCFATransformer, recover
from skcfa.datasets import load_mnist_sample
from skcfa.metrics import psnr
from skcfa.plotting import plot_images

digits = load_mnist_sample()
A = np.random.RandomState(0).standard_normal((78, 784))
Y, new = digits.data[:500] @ A.T, digits.data[-50:] @ A.T

cfa = CompressiveCFATransformer(
    sensing=A, input="measurements", image_shape=(28, 28), value_range=(0, 1), random_state=0
)
found = {"recover": recover(new, A, value_range=(0, 1)), "in situ": cfa.fit(Y).reconstruct(new)}
for name, images in found.items():
    print(f"{name}: {psnr(digits.images[-50:], images):.1f} dB")
plot_images({"never seen": digits.images[-50:], **found})
pyplot.show()
