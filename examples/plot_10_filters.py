"""
Learned filters
===============

Sixteen filters learned from digits become strokes. A digit is then a sum of a few of them, and
``alpha`` sets how few.
"""

import numpy as np
from matplotlib import pyplot

from skcfa import ConvDictionaryLearner
from skcfa.datasets import load_mnist_sample
from skcfa.plotting import plot_filters, plot_images

images = load_mnist_sample().images
learner = ConvDictionaryLearner(random_state=0).fit(images[:1000])
plot_filters(learner)

codes = learner.encode(images[-10:])
print(f"{np.count_nonzero(codes) / codes.size:.1%} of the codes are not zero")
plot_images({"original": images[-10:], "decoded": learner.decode(codes)})
pyplot.show()
