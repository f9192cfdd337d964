"""
Searching for the image and the class together
==============================================

One search over ``csr``, ``eta`` and ``sparsity`` scores both the recovered digits and their labels.
With ``memory``, the candidates share one training.
"""

from tempfile import TemporaryDirectory

from matplotlib import pyplot
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from skcfa import CompressiveCFATransformer
from skcfa.datasets import load_mnist_sample
from skcfa.metrics import psnr_scorer

X, y = load_mnist_sample(return_X_y=True)
grid = {"cfa__csr": [0.05, 0.15], "cfa__eta": [0.5, 4.0], "cfa__sparsity": [None, 0.002]}
scoring, split = (
    {"accuracy": "accuracy", "psnr": psnr_scorer},
    ShuffleSplit(1, test_size=0.4, random_state=0),
)
with TemporaryDirectory() as memory:
    cfa = CompressiveCFATransformer(max_iter=40, memory=memory, random_state=0)
    pipe = Pipeline([("cfa", cfa), ("svc", SVC(C=10))])
    search = GridSearchCV(pipe, grid, scoring=scoring, refit=False, cv=split)
    results = search.fit(X[:120], y[:120]).cv_results_

names = [
    "csr {cfa__csr}, eta {cfa__eta}, sparsity {cfa__sparsity}".format(**p)
    for p in results["params"]
]
_, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
left.barh(names, results["mean_test_psnr"])
right.barh(names, 100 * results["mean_test_accuracy"], color="C1")
left.set_xlabel("PSNR, dB")
right.set_xlabel("accuracy, %")
pyplot.show()
