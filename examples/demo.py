"""Recover and classify digits from a few measurements, recover a photograph, and save a picture.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image
from sklearn.svm import SVC

from skcfa import CompressiveCFATransformer, recover
from skcfa.baselines import total_variation
from skcfa.datasets import load_mnist_sample
from skcfa.metrics import psnr
from skcfa.plotting import plot_filters, plot_images
from skcfa.sensing import HadamardSensing

digits = load_mnist_sample()
training, labels = digits.images[:1200], digits.target[:1200]
test, answers = digits.images[-300:], digits.target[-300:]

print(f"Each row trains on {len(training):,} digits, and is tested on {len(test)} others.")
print("A first run also compiles.\n\n csr  measurements  PSNR, dB  accuracy", flush=True)
rows, memory = {"original": test}, TemporaryDirectory()
for csr in (0.05, 0.1, 0.2):
    cfa = CompressiveCFATransformer(csr=csr, memory=memory.name, random_state=0)
    classifier = SVC(C=10).fit(cfa.fit_transform(training), labels)

    # From here on, only the measurements of the test digits are seen.
    measurements = cfa.measure(test)
    cfa.set_params(input="measurements")
    recovered = rows[f"from {csr:.0%}"] = cfa.reconstruct(measurements)
    accuracy = classifier.score(cfa.transform(measurements), answers)
    count, quality = measurements.shape[1], psnr(test, recovered)
    print(f"{csr:4}  {count:5} of 784  {quality:8.1f}  {accuracy:8.1%}", flush=True)
memory.cleanup()

photograph = load_sample_image("flower.jpg")[90:346, 190:446, 0] / 255
camera = HadamardSensing(np.random.RandomState(0).permutation(256**2), np.arange(256**2 // 10))
readings = camera @ photograph.ravel()
pictures = {
    "original": photograph,
    "total variation": total_variation(readings, camera, (256, 256), value_range=(0, 1))[0],
    "skcfa": recover(readings, camera, (256, 256)),
}

figure = Figure(figsize=(10, 7), layout="constrained")
top, bottom = figure.subfigures(2, 1)
plot_images({"": list(pictures.values())}, figure=bottom).suptitle(
    "A photograph from 10%, with no training"
)
for axes, (name, image) in zip(bottom.axes, pictures.items(), strict=True):
    axes.set_title(name if image is photograph else f"{name}, {psnr([photograph], [image]):.1f} dB")
left, right = top.subfigures(1, 2, width_ratios=(1, 2.9))
plot_filters(cfa, n_columns=4, figure=left).suptitle("Learned filters")
plot_images(rows, figure=right).suptitle("Digits recovered from a share of their measurements")
figure.savefig("demo.png", dpi=90)
print("\nThe picture is demo.png")
