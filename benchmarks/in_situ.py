"""Digits at csr 0.1 against their number: no learning, learning in situ, and clean training."""

import tracemalloc

import numpy as np
from common import Table, arguments, timed
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, DeepCFATransformer, recover
from skcfa.metrics import psnr

data, options = arguments(__doc__, counts=[100, 500, 2000, 20000], deep=[2000], test=1000)
images, labels, test, answers = data.mnist()
test, answers, table = test[: options.test], answers[: options.test], Table("in_situ")
A = np.random.RandomState(0).standard_normal((78, 784))
Y, new = (X.reshape(len(X), -1) @ A.T for X in (images[: max(options.counts)], test))
labelled = min(max(options.counts), 2000)
plain, plain_new = (recover(part, A, value_range=(0, 1)) for part in (Y[:labelled], new))


def add(count, method, found, accuracy, **more):
    row = {"images": count, "method": method, "dB": psnr(test, found), "SVC, %": 100 * accuracy}
    table.add(row | more)


def peak_of_fit(model, X):
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return round(peak / 2**20)


DeepCFATransformer(learn_from="measurements", max_iter=2).fit(images[:20])  # It compiles.
for count in options.counts:
    some = slice(min(count, labelled))
    pipe = make_pipeline(ConvDictionaryLearner(random_state=0), SVC(C=10))
    add(
        count,
        "no learning",
        plain_new,
        pipe.fit(plain[some], labels[some]).score(plain_new, answers),
    )
    kinds = {"": CompressiveCFATransformer, "deep, ": DeepCFATransformer}
    for name, kind in list(kinds.items())[: 1 + (count in options.deep)]:
        for method, X in {"in situ": Y[:count], "clean": images[:count]}.items():
            source = "images" if method == "clean" else "measurements"
            model = kind(sensing=A, input=source, value_range=(0, 1), random_state=0)
            more = {"seconds": timed(model.fit, X)[0]}
            if method == "in situ" and count >= labelled and not name:
                more["MiB"] = peak_of_fit(model, X)
            model.set_params(input="measurements")
            classifier = SVC(C=10).fit(model.transform(Y[some]), labels[some])
            accuracy = classifier.score(model.transform(new), answers)
            add(count, name + method, model.reconstruct(new), accuracy, **more)
