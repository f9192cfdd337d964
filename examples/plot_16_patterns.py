"""
How few patterns does my task need?
===================================

``sensing="learned-binary"`` designs patterns of zeros and ones for the task. A handful names most
digits. With more training images than these 1,000, far fewer are missed.
"""

from matplotlib import pyplot

from skcfa import CFAClassifier, CompressiveCFATransformer
from skcfa.datasets import load_mnist_sample
from skcfa.plotting import plot_images

digits = load_mnist_sample()
X, y, counts = digits.images, digits.target, (3, 6, 12)
figure = pyplot.figure(figsize=(9, 3), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=(1, 1.6))
scores = []
for count in counts:
    camera = CompressiveCFATransformer(csr=count / 784, sensing="learned-binary", max_iter=20)
    classifier = CFAClassifier(camera, random_state=0).fit(X[:1000], y[:1000])
    scores.append(100 * classifier.score(X[-500:], y[-500:]))
axes = left.subplots()
axes.plot(counts, scores, "o-")
axes.set(xlabel="patterns", ylabel="accuracy, %", xticks=counts)

# This is what to load onto the mirrors.
patterns = classifier.transformer_.sensing_.reshape(2, 6, 28, 28)
plot_images({"1 to 6": patterns[0], "7 to 12": patterns[1]}, figure=right)
pyplot.show()
