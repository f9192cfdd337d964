"""The usual Pipeline on all of MNIST, from 10% of each digit's measurements."""

import numpy as np
from common import Table, arguments
from rbf import FastSVC, check_against_svc

from skcfa import CompressiveCFATransformer

data, options = arguments(__doc__, training=60_000)
training, labels, test, answers = data.mnist()
training, labels = training[: options.training], labels[: options.training]
cfa = CompressiveCFATransformer(csr=0.1, random_state=0).fit(training)
table = Table("mnist_pipeline")
for name, method in (("our features", cfa.transform), ("raw measurements", cfa.measure)):
    features = method(training)
    check_against_svc(features[:2000], labels[:2000])
    predicted = FastSVC().fit(features, labels).predict(method(test))
    table.add({"SVC is trained on": name, "accuracy, %": 100 * np.mean(predicted == answers)})
