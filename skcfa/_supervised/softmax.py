"""The classifier's last step: a softmax on the features, calibrated on images held out of fit."""

import numpy as np
from scipy import optimize
from scipy.special import log_softmax
from sklearn.linear_model import LogisticRegression

from skcfa._runtime.types import Array
from skcfa._supervised.labels import Labels

_FEWEST_IMAGES = 1000  # With fewer, none can be spared for calibration.
_EVERY = 6  # One image in this many is held out,
_MOST_HELD = 4000  # up to about this many.
_INERTIA = 2.0  # A ridge that pulls the scores' factors towards no change, in units of images.


def hold_back(labels: Labels) -> Array:
    """Mark the images to calibrate on: some of each class, or none if the images are few."""
    n = len(labels.classes)
    held = np.zeros(n, bool)
    if labels.supervision and n >= _FEWEST_IMAGES:
        every = max(_EVERY, n // _MOST_HELD)
        held[np.argsort(labels.classes, kind="stable")[every - 1 :: every]] = True
    return np.asarray(held & (np.bincount(labels.classes)[labels.classes] > 1))


def _factors(scores: Array, labels: Labels) -> Array:
    """Return the factor on each set of scores, ``(sets, n, classes)``, that predicts best."""
    start = np.full(len(scores), 1 / len(scores))
    wanted = np.eye(scores.shape[2])[labels.classes]
    shares = labels.weights[:, None] / labels.weights.mean()

    def loss(factors: Array) -> tuple[float, Array]:
        logs = log_softmax(np.tensordot(factors, scores, 1), axis=1)
        away = factors - start
        slope = np.tensordot(scores, shares * (np.exp(logs) - wanted), 2)
        return _INERTIA * away @ away - np.sum(shares * wanted * logs), slope + 2 * _INERTIA * away

    return np.asarray(optimize.minimize(loss, start, jac=True, bounds=[(0, None)] * len(start)).x)


def fit_softmax(features: Array, labels: Labels, held: Array, decoded: int) -> tuple[Array, Array]:
    """Fit a softmax, and return its ``coef_`` and ``intercept_`` as scikit-learn shapes them.

    ``held`` marks the rows of ``features`` on which the scores' scale is calibrated. The last
    ``decoded`` columns are a decoder's own scores of the classes.
    """
    head = LogisticRegression(max_iter=1000, warm_start=True)
    # From scikit-learn 1.10 on, its penalty is alpha.
    head.set_params(
        **({"alpha": 1 / labels.C} if "alpha" in head.get_params() else {"C": labels.C})
    )
    pooled, scores = np.hsplit(features, [features.shape[1] - decoded])
    factors = np.full(1 + bool(decoded), 0.5 if decoded else 1.0)
    if held.any():
        head.fit(pooled[~held], labels.classes[~held], labels.weights[~held])
        own = head.decision_function(pooled[held])
        own = own if own.ndim > 1 else np.column_stack([0 * own, own])
        factors = _factors(np.array([own, scores[held]][: len(factors)]), labels.subset(held))
    head.fit(pooled, labels.classes, labels.weights)
    passed = np.eye(decoded) if decoded > 2 else np.array([[-1, 1][:decoded]] * len(head.coef_))
    weights = np.hstack([factors[0] * head.coef_, factors[-1] * passed])
    return weights.astype(head.coef_.dtype), float(factors[0]) * head.intercept_
