"""The paper's table on all of MNIST, and the usual Pipeline. A second run resumes the first.

Finished steps are kept in build/benchmarks/kept: delete it to start afresh.
"""

import joblib
import numpy as np
from common import MEMORY, SCRATCH, Table, arguments
from rbf import FastSVC, check_against_svc
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner
from skcfa.metrics import psnr

# From the table in Yuan, Pu and Carin's paper: csr 0.1 to 0.9, then uncompressed.
PAPER = {
    "PSNR": [15.65, 19.73, 21.55, 22.51, 23.53, 24.02, 24.22, 24.63, 24.84, ""],
    "softmax": [75.88, 90.88, 92.89, 93.78, 94.47, 94.46, 94.35, 94.38, 94.39, 93.84],
    "linear SVM": [70.30, 88.57, 91.64, 93.45, 93.79, 93.76, 93.12, 93.52, 93.56, 92.13],
    "RBF SVM": [77.62, 92.38, 94.93, 95.29, 96.37, 96.77, 96.84, 96.82, 96.79, 96.32],
}
# The paper's table is taken on the first ``table`` test digits, and the pipelines on all of them.
data, options = arguments(
    __doc__,
    training=60_000,
    table=2000,
    classifiers=["RBF SVM"],
    csr=[0.1, 0.3],
    parts=["pipeline", "paper"],
)
training, labels, test, answers = data.mnist()
training, labels = training[: options.training], labels[: options.training]
folder = SCRATCH / "kept" / f"mnist_{options.training}_{options.table}_{len(options.classifiers)}"
folder.mkdir(parents=True, exist_ok=True)


def kept(name, compute, *args):
    path = folder / f"{name}.joblib"
    if not path.exists():
        joblib.dump(compute(*args), path.with_suffix(".part"))
        path.with_suffix(".part").rename(path)
    return joblib.load(path)


def train(features):
    check_against_svc(features[:2000], labels[:2000])
    # The dual solver is far quicker on our many columns, and fails to converge on the raw few.
    solver = {"dual": True, "tol": 0.05} if features.shape[1] > 784 else {"dual": False}
    models = {
        "softmax": LogisticRegression(max_iter=1000),
        "linear SVM": LinearSVC(**solver, random_state=0),
        "RBF SVM": FastSVC(),
    }
    return {
        name: model.fit(features, labels)
        for name, model in models.items()
        if name in options.classifiers
    }


def accuracies(models, features):
    wanted = answers[: len(features)]
    return {name: 100 * np.mean(m.predict(features) == wanted) for name, m in models.items()}


def compressive(csr, dictionary=None):
    cfa = CompressiveCFATransformer(csr=csr, dictionary=dictionary, memory=MEMORY, random_state=0)
    return kept(f"cfa_{csr}_{dictionary is None}", cfa.fit, training)


def paper_row(csr):
    some = test[: options.table]
    if csr is None:
        return {"PSNR": "", **accuracies(clean(), learner.transform(some))}
    cfa = compressive(csr, learner)
    # These are the features that ``transform`` gives, without recovering every digit twice.
    images = cfa.reconstruct(some)
    features = learner.transform(images)
    assert np.allclose(features[:50], cfa.transform(some[:50]), atol=1e-3)
    return {"PSNR": psnr(some, images), **accuracies(clean(), features)}


def pipeline_row(csr, method):
    features = getattr(compressive(csr), method)
    return accuracies(train(features(training)), features(test))


def pipeline():
    table = Table("mnist_pipeline")
    for csr in options.csr:
        for name, method in (("our features", "transform"), ("raw measurements", "measure")):
            row = kept(f"{method}_{csr}", pipeline_row, csr, method)
            table.add({"csr": str(csr), "trained on": name, **row})


def paper():
    table = Table("mnist_paper")
    for i, csr in ((0, 0.1), (1, 0.2), (2, 0.3), (4, 0.5), (9, None)):
        row = {"csr": str(csr or "uncompressed")}
        for name, value in kept(f"paper_{csr}", paper_row, csr).items():
            row[name] = value and f"{value:.2f} ({PAPER[name][i]:.2f})"
        table.add(row)


def clean():
    return kept("clean", lambda: train(learner.transform(training)))


# Given as a dictionary, it hands on its features, so classifiers of clean digits suit them all.
learner = kept("learner", ConvDictionaryLearner(random_state=0).fit, training)
for part in options.parts:
    {"pipeline": pipeline, "paper": paper}[part]()
