"""The pooled features beside MiniRocket and HOG, on signals and on pictures."""

import warnings
from functools import partial
from operator import itemgetter

import numpy as np
from aeon.transformations.collection.convolution_based import MiniRocket
from common import Table, arguments, timed
from rbf import FastSVC
from skimage.feature import hog
from sklearn.linear_model import RidgeClassifierCV
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from skcfa import ConvDictionaryLearner, DeepCFATransformer

warnings.filterwarnings("ignore", "The number of unique classes")
CLASSIFIERS = {"ridge": RidgeClassifierCV(), "SVC": SVC(C=10)}


def split(stored, prefix=""):
    """Return the training and test data, and their labels."""
    return ([stored[f"{prefix}{k}_{part}"] for part in ("train", "test")] for k in "xy")


def problems():
    stored = data.raw("signals")
    names = [key.removesuffix("_x_train") for key in stored if key.endswith("_x_train")]
    return {name: tuple(split(stored, f"{name}_")) for name in names}


def accuracy(classifier, X, y):
    training, test = (np.reshape(part, (len(part), -1)) for part in X)
    return 100 * np.mean(classifier.fit(training, y[0].ravel()).predict(test) == y[1].ravel())


def features(estimator, X):
    return estimator.fit_transform(X[0]), estimator.transform(X[1])


def minirocket(X):
    """It has its own scaler and range of penalties, as aeon's classifier does."""
    series = [np.atleast_3d(part).swapaxes(1, 2) for part in X]
    seconds, found = timed(features, MiniRocket(random_state=0, n_jobs=-1), series)
    return seconds, features(StandardScaler(with_mean=False), found)


def signals():
    table, rows = Table("features_signals"), []
    ours = partial(features, ConvDictionaryLearner(filter_size=(7,), random_state=0))
    for X in (np.random.RandomState(0).randn(2, 9, 99, *c).astype("f") for c in ((), (2,))):
        ours(X), minirocket(X)  # Both compile.
    for name, (X, y) in problems().items():
        turns = [(timed(ours, X), minirocket(X)) for _ in range(3)]  # Each side's best counts.
        (seconds, found), (rival_seconds, rival) = (
            min(side, key=itemgetter(0)) for side in zip(*turns, strict=True)
        )
        row = {key: accuracy(CLASSIFIERS[key], found, y) for key in ("ridge", "SVC")}
        row["MiniRocket"] = accuracy(RidgeClassifierCV(np.logspace(-3, 3, 10)), rival, y)
        rows.append(row | {"our seconds": seconds, "MiniRocket's": rival_seconds})
        table.add({"problem": name, **rows[-1]})
    table.add({"problem": "mean", **{key: np.mean([row[key] for row in rows]) for key in rows[0]}})


def pictures():
    table, (X, y) = Table("features_pictures"), split(data.raw("cifar"))

    def gradients(X):
        options = {"channel_axis": -1, "cells_per_block": (2, 2)}
        return [np.array([hog(image, **options) for image in part]) for part in X]

    for name, extract in {
        "ConvDictionaryLearner()": partial(features, ConvDictionaryLearner(random_state=0)),
        "DeepCFATransformer(csr=1)": partial(features, DeepCFATransformer(csr=1, random_state=0)),
        "HOG": gradients,
    }.items():
        found = extract(X)
        scores = {"ridge": CLASSIFIERS["ridge"], "SVC": FastSVC()}
        scores = {key: accuracy(classifier, found, y) for key, classifier in scores.items()}
        table.add({"features": name, "columns": found[0].shape[1], **scores})


PARTS = {part.__name__: part for part in (signals, pictures)}
data, options = arguments(__doc__, parts=list(PARTS))
for part in options.parts:
    PARTS[part]()
