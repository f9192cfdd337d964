"""
The deep model
==============

The second layer learns which strokes go together. Projected to the image, its filters look like
digits.
"""

from matplotlib import pyplot

from skcfa import DeepCFATransformer
from skcfa.datasets import load_mnist_sample
from skcfa.plotting import plot_filters

images = load_mnist_sample().images
deep = DeepCFATransformer((16, 32), prior="l1", layer=2, max_iter=40, random_state=0)
deep.fit(images[:600])

figure = pyplot.figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=(1, 2))
plot_filters(deep.projected_components_[0], n_columns=4, figure=left).suptitle("Layer 1")
plot_filters(deep.projected_components_[1], figure=right).suptitle("Layer 2")
pyplot.show()
