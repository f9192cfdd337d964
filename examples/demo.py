"""Learn digits from measurements alone, find the strides in a walk, and recover a photograph.

The walk was recorded by MaD-Lab Erlangen. The photograph is one of scikit-learn's samples, by
vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image
from sklearn.svm import SVC

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, recover
from skcfa.baselines import total_variation
from skcfa.datasets import load_gait, load_mnist_sample
from skcfa.metrics import psnr
from skcfa.plotting import plot_events, plot_filters, plot_images
from skcfa.sensing import HadamardSensing

figure = Figure(figsize=(10, 8.1), layout="constrained")
top, middle, bottom = figure.subfigures(3, 1, height_ratios=(2.8, 2, 3.3))
print("A first run also compiles.", flush=True)

digits, A = load_mnist_sample(), np.random.RandomState(0).standard_normal((78, 784))
Y, test = digits.data @ A.T, digits.images[-200:]  # Nothing else of any digit is learned from.
cfa = CompressiveCFATransformer(
    sensing=A, input="measurements", value_range=(0, 1), max_iter=50, random_state=0
).fit(Y[:-200])
recovered, unlearned = cfa.reconstruct(Y[-200:]), recover(Y[-200:], A, value_range=(0, 1))
classifier = SVC(C=10).fit(cfa.transform(Y[:600]), digits.target[:600])
accuracy = classifier.score(cfa.transform(Y[-200:]), digits.target[-200:])
print(
    f"Digits from 10%, with no clean digit seen: {psnr(test, recovered):.1f} dB "
    f"({psnr(test, unlearned):.1f} with no learning), and {accuracy:.1%} named correctly"
)
left, right = top.subfigures(1, 2, width_ratios=(1, 3.4))
plot_filters(cfa, n_columns=4, figure=left).suptitle("Learned filters")
rows = {"original": test, "no learning": unlearned, "learned": recovered}
plot_images(rows, n_images=9, figure=right)
right.suptitle("Digits from 78 measurements of 784 pixels, with no clean digit seen")

walk = load_gait().left
learner = ConvDictionaryLearner(1, (100,), fit_background=True, random_state=0).fit([walk])
events = learner.find_events([walk], details=True)
print(f"A walk: {len(events)} strides, found with no labels")
plot_events(walk, events, learner, figure=middle).suptitle("The strides in a walk, with no labels")

photograph = load_sample_image("flower.jpg")[90:346, 190:446, 0] / 255
camera = HadamardSensing(np.random.RandomState(0).permutation(256**2), np.arange(256**2 // 10))
measurements = camera @ photograph.ravel()
pictures = {
    "original": photograph,
    "total variation": total_variation(measurements, camera, (256, 256), value_range=(0, 1))[0],
    "skcfa": recover(measurements, camera, (256, 256)),
}
plot_images({"": list(pictures.values())}, figure=bottom)
bottom.suptitle("A photograph from 10% of its measurements, with no training")
for axes, (name, image) in zip(bottom.axes, pictures.items(), strict=True):
    axes.set_title(name if image is photograph else f"{name}, {psnr([photograph], [image]):.1f} dB")
figure.savefig("demo.png", dpi=90)
print("The picture is demo.png")
