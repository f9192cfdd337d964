"""
Regression from measurements
============================

How many particles are in the image? The features suit a regressor as they suit a classifier. Each
image is simulated, and seen only through a fifth as many measurements as it has pixels.
"""

import numpy as np
from matplotlib import pyplot
from scipy.ndimage import gaussian_filter
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline

from skcfa import CompressiveCFATransformer

rng = np.random.RandomState(0)
points = rng.rand(300, 32, 32) < rng.uniform(0.002, 0.03, (300, 1, 1))
images = gaussian_filter(points * rng.uniform(0.5, 1.5, points.shape), (0, 1, 1))
counts = points.sum(axis=(1, 2))

cfa = CompressiveCFATransformer(csr=0.2, windows=1, max_iter=40, random_state=0)
predicted = make_pipeline(cfa, RidgeCV()).fit(images[:200], counts[:200]).predict(images[200:])

_, (left, right) = pyplot.subplots(1, 2, figsize=(7, 3.2), layout="constrained")
left.imshow(images[-1], cmap="gray")
left.set(title=f"a count of {counts[-1]}", xticks=[], yticks=[])
right.plot(counts[200:], predicted, ".")
right.set(xlabel="true count", ylabel="predicted count")
pyplot.show()
