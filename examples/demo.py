"""Recover and classify digits from a few of their measurements, and save a picture of it."""

from matplotlib.figure import Figure
from sklearn.svm import SVC

from skcfa import CompressiveCFATransformer
from skcfa.datasets import load_mnist_sample
from skcfa.metrics import psnr
from skcfa.plotting import plot_filters, plot_images

digits = load_mnist_sample()
training, labels = digits.images[:1200], digits.target[:1200]
test, answers = digits.images[-300:], digits.target[-300:]

print(f"Each row trains on {len(training):,} digits, and is tested on {len(test)} others.")
print("A first run also compiles.\n\n csr  measurements  PSNR, dB  accuracy", flush=True)
rows = {"original": test}
for csr in (0.05, 0.1, 0.2):
    cfa = CompressiveCFATransformer(csr=csr, random_state=0)
    classifier = SVC(C=10).fit(cfa.fit_transform(training), labels)

    # From here on, only the measurements of the test digits are seen.
    measurements = cfa.measure(test)
    cfa.set_params(input="measurements")
    recovered = rows[f"from {csr:.0%}"] = cfa.reconstruct(measurements)
    accuracy = classifier.score(cfa.transform(measurements), answers)
    count, quality = measurements.shape[1], psnr(test, recovered)
    print(f"{csr:4}  {count:5} of 784  {quality:8.1f}  {accuracy:8.1%}", flush=True)

figure = Figure(figsize=(10, 3.3), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=(1, 2.9))
plot_filters(cfa, n_columns=4, figure=left).suptitle("Learned filters")
plot_images(rows, figure=right).suptitle("Digits recovered from a share of their measurements")
figure.savefig("demo.png", dpi=90)
print("\nThe picture is demo.png")
