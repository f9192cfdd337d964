"""What designed patterns and labels each add, at 16 measurements of a digit.

Every row has the dense decoder. A ``supervision`` of next to nothing trains it with no regard for
the labels, which 0 would do only for designed patterns.
"""

import numpy as np
from common import MEMORY, Table, arguments
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from skcfa import CFAClassifier, CompressiveCFATransformer
from skcfa.metrics import psnr


def calibration_error(probabilities, right):
    confidence = probabilities.max(axis=1)
    bins = np.minimum(15 * confidence, 14).astype(int)
    return np.abs(np.bincount(bins, confidence - right)).sum() / len(right)


data, options = arguments(__doc__, count=16, training=1500, test=1000)
training, labels, test, answers = data.mnist()
training, labels = training[: options.training], labels[: options.training]
test, answers, table = test[: options.test], answers[: options.test], Table("patterns")
for sensing, supervision in (("gaussian", 10), ("learned", 1e-6), ("learned", 10)):
    cfa = CompressiveCFATransformer(
        csr=options.count / 784, sensing=sensing, memory=MEMORY, random_state=0
    )
    classifier = CFAClassifier(cfa, supervision=supervision).fit(training, labels)
    probabilities = classifier.predict_proba(test)
    right = classifier.classes_[probabilities.argmax(axis=1)] == answers
    table.add(
        {
            "patterns": sensing,
            "labels": "used" if supervision > 1 else "only by the softmax",
            "PSNR": psnr(test, classifier.reconstruct(test)),
            "accuracy, %": 100 * right.mean(),
            "calibration error, %": 100 * calibration_error(probabilities, right),
        }
    )
rival = make_pipeline(PCA(options.count, random_state=0), SVC(C=10))
score = rival.fit(training.reshape(-1, 784), labels).score(test.reshape(-1, 784), answers)
table.add(
    {"patterns": "principal components", "labels": "only by an SVC", "accuracy, %": 100 * score}
)
