"""
Joint classification
====================

``CFAClassifier`` trains a softmax together with the filters. One model then names a digit and
recovers it, here from 15% of its measurements.
"""

from matplotlib import pyplot

from skcfa import CFAClassifier, CompressiveCFATransformer
from skcfa.datasets import load_mnist_sample
from skcfa.plotting import plot_images

digits = load_mnist_sample()
cfa = CompressiveCFATransformer(csr=0.15, max_iter=30, random_state=0)
classifier = CFAClassifier(cfa).fit(digits.images[:500], digits.target[:500])
print(f"Accuracy: {classifier.score(digits.images[-200:], digits.target[-200:]):.1%}")

test = digits.images[-10:]
figure = plot_images({"original": test, "recovered": classifier.reconstruct(test)})
for axes, chances in zip(figure.axes[10:], classifier.predict_proba(test), strict=True):
    axes.set_xlabel(f"{classifier.classes_[chances.argmax()]}: {chances.max():.0%}")
pyplot.show()
