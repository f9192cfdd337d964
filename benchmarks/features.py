"""The pooled features beside MiniRocket and HOG, on signals, pictures and scattered digits."""

import warnings
from functools import partial

import numpy as np
from aeon.transformations.collection.convolution_based import MiniRocket
from common import MEMORY, Table, arguments, timed
from rbf import FastSVC
from skimage.feature import hog
from sklearn.linear_model import LogisticRegression, RidgeClassifierCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, DeepCFATransformer
from skcfa.baselines import total_variation

warnings.filterwarnings("ignore", "The number of unique classes")
CLASSIFIERS = {"ridge": RidgeClassifierCV(), "SVC": SVC(C=10), "softmax": LogisticRegression()}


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
    table, rows, times = Table("features_signals"), {}, []
    ours = partial(features, ConvDictionaryLearner(filter_size=(7,), random_state=0))
    for X in (np.random.RandomState(0).randn(2, 9, 99, *c).astype("f") for c in ((), (2,))):
        ours(X), minirocket(X)  # Both compile.
    for name, (X, y) in problems().items():
        (seconds, found), (rival_seconds, rival) = timed(ours, X), minirocket(X)
        rows[name] = {key: accuracy(one, found, y) for key, one in CLASSIFIERS.items()}
        rows[name]["MiniRocket"] = accuracy(RidgeClassifierCV(np.logspace(-3, 3, 10)), rival, y)
        rows[name]["1-NN"] = accuracy(KNeighborsClassifier(1), X, y)
        table.add({"problem": name, **rows[name]})
        times.append((seconds, rival_seconds))
    means = {key: np.mean([row[key] for row in rows.values()]) for key in rows[name]}
    table.add({"problem": "mean", **means})
    ratio = np.divide(*np.sum(times, axis=0))
    Table("features_time").add(
        {"measured": "fit and transform, over MiniRocket's time", "result": ratio}
    )


def compressed():
    table, ridge = Table("features_compressed"), CLASSIFIERS["ridge"]
    for csr in (0.25, 0.1):
        rows = []
        for X, y in problems().values():
            cfa = CompressiveCFATransformer(
                filter_size=(7,), csr=csr, memory=MEMORY, random_state=0
            )
            ours, Y = features(cfa, X), [cfa.measure(part) for part in X]
            shape = (1, *np.atleast_3d(X[0]).shape[1:])
            flat = [total_variation(part, cfa.sensing_, shape, max_iter=500) for part in Y]
            flat = [found.reshape(part.shape) for found, part in zip(flat, X, strict=True)]
            learner = ConvDictionaryLearner(filter_size=(7,), max_iter=1, random_state=0)
            rows.append(
                [accuracy(ridge, one, y) for one in (ours, Y, flat, features(learner, flat))]
            )
        names = "our features", "raw measurements", "TV's recovery", "our features of TV's recovery"
        table.add({"csr": csr, **dict(zip(names, np.mean(rows, axis=0), strict=True))})


def scatter(digits, rng):
    frames = np.zeros((len(digits), 56, 56), np.float32)
    for frame, digit in zip(frames, digits, strict=True):
        top, left = rng.randint(29, size=2)
        frame[top : top + 28, left : left + 28] = digit
    return frames


def pictures():
    table, rng = Table("features_pictures"), np.random.RandomState(0)
    training, labels, test, answers = data.mnist()
    scattered = (
        [scatter(training[:5000], rng), scatter(test[:2000], rng)],
        [labels[:5000], answers[:2000]],
    )
    cifar = tuple(split(data.raw("cifar")))

    def gradients(X):
        options = {"channel_axis": -1 if X[0].ndim == 4 else None, "cells_per_block": (2, 2)}
        return [np.array([hog(image, **options) for image in part]) for part in X]

    def learner(count):
        return partial(features, ConvDictionaryLearner(count, random_state=0))

    deep = partial(features, DeepCFATransformer(csr=1, sensing="mask", noise=0, random_state=0))
    for name, (X, y), methods in (
        ("digits anywhere in 56 by 56", scattered, {"default": learner(16), "HOG": gradients}),
        (
            "CIFAR-10",
            cifar,
            {
                "default": learner(16),
                "64 filters": learner(64),
                "HOG": gradients,
                "two layers": deep,
            },
        ),
    ):
        for method, extract in methods.items():
            found = extract(X)
            scores = {
                key: accuracy(one, found, y)
                for key, one in (CLASSIFIERS | {"SVC": FastSVC()}).items()
            }
            table.add({"data": name, "features": method, "columns": found[0].shape[1], **scores})


PARTS = {part.__name__: part for part in (signals, pictures, compressed)}
data, options = arguments(__doc__, parts=list(PARTS))
for part in options.parts:
    PARTS[part]()
