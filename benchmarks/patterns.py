"""Learned patterns on all of MNIST, and what the labels add.

Each part scores the test set once. The fits run on one core, and their time is that core's.
"""

import time

import numpy as np
from common import FIGURES, Table, arguments
from matplotlib import pyplot
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from skcfa import CFAClassifier, CompressiveCFATransformer
from skcfa.metrics import psnr

SNR = 10 ** (30 / 20)


def camera(count, sensing, images, kind=CompressiveCFATransformer, **options):
    return kind(csr=count / images[0].size, sensing=sensing, n_jobs=1, random_state=0, **options)


def minutes(estimator, *data):
    start = time.process_time()
    estimator.fit(*data)
    return f"{(time.process_time() - start) / 60:.1f}"


def calibration_error(probabilities, right):
    confidence = probabilities.max(axis=1)
    bins = np.minimum(15 * confidence, 14).astype(int)
    return np.abs(np.bincount(bins, confidence - right)).sum() / len(right)


def judge(classifier, X, answers):
    probabilities = classifier.predict_proba(X)
    right = classifier.classes_[probabilities.argmax(axis=1)] == answers
    error = calibration_error(probabilities, right)
    return {"accuracy, %": 100 * right.mean(), "calibration error, %": 100 * error}


def rival(count, images, labels, others, answers):
    model = make_pipeline(PCA(count, random_state=0), SVC(C=10, cache_size=1000))
    model.fit(images.reshape(len(images), -1), labels)
    return 100 * model.score(others.reshape(len(others), -1), answers)


def classify(table, name, count, images, labels, others, answers):
    classifier = CFAClassifier(camera(count, "learned", images))
    spent = minutes(classifier, images, labels)
    row = {"data": name, "patterns": count, **judge(classifier, others, answers)}
    svc = rival(count, images, labels, others, answers)
    table.add({**row, "SVC on principal components": svc, "fit, minutes": spent})


def accuracy(table):
    for count in (8, 16, 32):
        classify(table, "MNIST", count, training, labels, test, answers)


def others(table):
    faces, subjects = np.concatenate(data.faces()), data.raw("olivetti")["subject"]
    seen, small = np.arange(400) % 10 < 7, load_digits()
    for count in (4, 8, 16):
        parts = faces[seen], subjects[seen], faces[~seen], subjects[~seen]
        classify(table, "40 people, 7 portraits each", count, *parts)
    for count in (4, 8):
        parts = small.images[:1200], small.target[:1200], small.images[1200:], small.target[1200:]
        classify(table, "scikit-learn's digits", count, *parts)


def binary(table):
    """The noise that fit is told is that of patterns with every other mirror on."""
    noise = np.sqrt(np.mean((training.sum(axis=(1, 2)) / 2) ** 2)) / SNR
    for count in (8, 16, 32):
        classifier = CFAClassifier(camera(count, "learned-binary", training, noise=float(noise)))
        spent = minutes(classifier, training, labels)
        y = classifier.transformer_.measure(test)
        y += np.sqrt(np.mean(y**2)) / SNR * np.random.RandomState(0).standard_normal(y.shape)
        classifier.set_params(transformer__input="measurements")
        table.add({"patterns": count, **judge(classifier, y, answers), "fit, minutes": spent})


def recovery(table):
    for count in (16, 39, 78):
        row = {"patterns": count}
        for sensing in ("gaussian", "learned"):
            spent = minutes(cfa := camera(count, sensing, training), training)
            row[sensing] = psnr(test, cfa.reconstruct(test))
        table.add({**row, "fit, minutes": spent})


def supervision(table):
    for count in (16, 39):
        row = {"csr": count / 784}
        for name, options in (("supervision=0", {"supervision": 0}), ("default", {})):
            classifier = CFAClassifier(camera(count, "gaussian", training), **options)
            row[name] = 100 * classifier.fit(training, labels).score(test, answers)
        removed = 1 - (100 - row["default"]) / (100 - row["supervision=0"])
        table.add({**row, "errors removed": f"{removed:.0%}"})


def trade(table):
    """Eight patterns, on 5,000 training digits; it is judged on other training digits."""
    figure, axes = pyplot.subplots(figsize=(5, 3.4), layout="constrained")
    X, y, points = training[-2000:], labels[-2000:], []
    for weight in (0, 0.3, 2, 10, 100):
        classifier = CFAClassifier(camera(8, "learned", X), supervision=weight)
        classifier.fit(training[:5000], labels[:5000])
        points.append((psnr(X, classifier.reconstruct(X)), 100 * classifier.score(X, y)))
        table.add(
            {"supervision": f"{weight:g}", "PSNR": points[-1][0], "accuracy, %": points[-1][1]}
        )
        axes.annotate(f"{weight:g}", points[-1], (5, 4), textcoords="offset points")
    axes.plot(*zip(*points, strict=True), "o-")
    axes.set(xlabel="PSNR, dB", ylabel="accuracy, %", title="8 patterns, by supervision")
    axes.margins(0.12)
    figure.savefig(FIGURES / "supervision.png", dpi=90)


PARTS = {f.__name__: f for f in (accuracy, others, binary, recovery, supervision, trade)}
data, options = arguments(__doc__, parts=list(PARTS))
training, labels, test, answers = data.mnist()
for part in options.parts:
    PARTS[part](Table(f"patterns_{part}"))
