"""Data to judge the stored estimators on, and the figures that their own releases reached on it.

``python tests/stored_data.py NAME...``, run with the release that wrote ``stored/NAME.pkl``, adds
that release's figures to ``stored/figures/``. The inputs are read straight from this checkout's
data files, because the first releases did not have them all.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
from sklearn.linear_model import RidgeClassifier

STORED = Path(__file__).with_name("stored")
DATASETS = Path(__file__).parents[1] / "skcfa" / "datasets"
N_RECOVERED = 40


def digits():
    """Return 600 digits of 14 by 14 pixels that no stored estimator learned from, and labels."""
    with np.load(DATASETS / "mnist_sample.npz") as sample:
        images, labels = sample["images"][-600:] / np.float32(255), sample["target"][-600:]
    return images.reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4)), labels


def walk(length, channels):
    """Return windows of the right foot's walk, labelled by where in a stride they start."""
    with np.load(DATASETS / "gait.npz") as gait:
        signal, strides = gait["right"], gait["right_strides"]
    starts = np.random.RandomState(0).randint(strides[0, 0], len(signal) - 1000, 300)
    since_stride = starts - strides[np.searchsorted(strides[:, 0], starts, "right") - 1, 0]
    windows = np.array([signal[start : start + length, channels] for start in starts])
    return windows, np.minimum(since_stride // 37, 2)


def data_like(X):
    """Return inputs of the kind that a file holds a few of, and their labels."""
    images, labels = digits()
    return {
        (14, 14): lambda: (images, labels),
        (8, 8): lambda: (images[:, 3:11, 3:11], labels),
        (10, 10, 4): lambda: (
            np.stack([images[:, i : i + 10, 2:12] for i in range(4)], -1),
            labels,
        ),
        (128,): lambda: walk(128, 4),
        (60, 6): lambda: walk(60, slice(None)),
        (500, 2): lambda: walk(500, slice(3, 5)),
    }[X.shape[1:]]()


def recovery_psnr(model, X):
    """Return the mean PSNR of the last ``N_RECOVERED`` inputs, each capped at 50 dB."""
    errors = (model.reconstruct(X[-N_RECOVERED:]) - X[-N_RECOVERED:]) / np.ptp(X)
    return float(
        np.mean(-10 * np.log10(np.mean(errors.reshape(N_RECOVERED, -1) ** 2, 1).clip(1e-5)))
    )


def accuracy(model, X, y, classifier):
    """Return the accuracy on the second half: of a classifier, or of one on a transformer."""
    X, y = X[len(X) // 2 :], y[len(y) // 2 :]
    if hasattr(model, "predict"):
        return model.score(X, y)
    scores = model.transform(X) @ classifier["coef"].T + classifier["intercept"]
    return float(np.mean(scores.argmax(axis=1) == y))


def record(name):
    stored = pickle.loads((STORED / f"{name}.pkl").read_bytes())
    model = stored["model"]
    X, y = data_like(stored["X"])
    classifier = {}
    if not hasattr(model, "predict"):
        features = model.transform(X[: len(X) // 2])
        ridge = RidgeClassifier(alpha=features.var(axis=0).sum()).fit(features, y[: len(X) // 2])
        classifier = {"coef": np.float32(ridge.coef_), "intercept": ridge.intercept_}
    figures = {"psnr": recovery_psnr(model, X), "accuracy": accuracy(model, X, y, classifier)}
    np.savez_compressed(STORED / "figures" / f"{name}.npz", **figures, **classifier)
    print(name, figures)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        record(name)
