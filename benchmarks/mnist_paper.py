"""The paper's table of accuracy: classifiers that saw only clean digits name compressed ones."""

import numpy as np
from common import MEMORY, Table, arguments
from rbf import FastLinearSVC, FastSVC
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner

# Yuan, Pu and Carin's figures, for the three classifiers in turn.
PAPER = {
    0.1: (75.88, 70.30, 77.62),
    0.2: (90.88, 88.57, 92.38),
    0.3: (92.89, 91.64, 94.93),
    0.4: (93.78, 93.45, 95.29),
    0.5: (94.47, 93.79, 96.37),
    "none": (93.84, 92.13, 96.32),
}

data, options = arguments(__doc__, training=60_000)
training, labels, test, answers = data.mnist()
training, labels = training[: options.training], labels[: options.training]
learner = ConvDictionaryLearner(random_state=0).fit(training)
clean = learner.transform(training)
classifiers = {
    "softmax": LogisticRegression(max_iter=300).fit(clean, labels),
    "linear SVC": FastLinearSVC().fit(clean, labels),
    "RBF SVC": FastSVC().fit(clean, labels),
}
table, settings = Table("mnist_paper"), {"memory": MEMORY, "random_state": 0}
for csr, published in PAPER.items():
    reader = learner
    if csr != "none":
        reader = CompressiveCFATransformer(csr=csr, dictionary=FrozenEstimator(learner), **settings)
        reader.fit(training)
    features, row = reader.transform(test), {"csr": str(csr), "training digits": len(training)}
    for (name, classifier), theirs in zip(classifiers.items(), published, strict=True):
        row[name] = f"{100 * np.mean(classifier.predict(features) == answers):.2f} ({theirs:.2f})"
    table.add(row)
