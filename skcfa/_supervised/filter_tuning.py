"""Training the features' filters together with a softmax on their columns."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import RandomState
from scipy.special import log_softmax

from skcfa._features.learning import calibrate
from skcfa._features.pyramid import Pyramid
from skcfa._optimizers.adam import Adam
from skcfa._optimizers.descent import minimize
from skcfa._runtime.types import Array, Weights
from skcfa._runtime.workers import Workers
from skcfa._supervised.labels import Labels

_BATCH = 64
_EPOCHS = 10
_MOST_STEPS = 1000
_RATE = 0.03  # The softmax's learning rate.
_FILTER_RATE = 0.1  # That of the filters, as a share of their typical entry.


def softmax_loss(
    pyramid: Pyramid, weights: Array, bias: Array, inputs: Array, labels: Array, shares: Array
) -> tuple[float, list[Array]]:
    """Return the weighted cross-entropy of a softmax on the banks' columns, and its gradients.

    The gradients are in ``weights``, in ``bias`` and in the filters of each bank that gives
    columns. ``labels`` and ``shares`` hold the class and the weight of each of the ``inputs``. No
    gradient passes through peaks, weighted means or upper layers.
    """
    responses = list(pyramid.responses(inputs))
    n = len(inputs)
    columns = np.hstack([response.columns.reshape(n, -1) for response in responses])
    means = pyramid.means[: len(weights)]
    gains = pyramid.gains[: len(weights)]
    features = (columns - means) * gains
    logs = log_softmax(features @ weights + bias, axis=1)
    wanted = np.eye(len(bias), dtype=logs.dtype)[labels]
    by_logit = shares[:, None] * (np.exp(logs) - wanted)
    edges = np.cumsum([response.columns[0].size for response in responses])[:-1]
    by_banks = np.hsplit(by_logit @ weights.T * gains, edges)
    by_filters = [
        response.filter_gradient(by.reshape(response.columns.shape)[:, : response.means.shape[1]])
        for response, by in zip(responses, by_banks, strict=True)
    ]
    loss = -float(np.sum(shares[:, None] * wanted * logs))
    return loss, [features.T @ by_logit, by_logit.sum(axis=0), *by_filters]


def _with_filters(pyramid: Pyramid, filters: list[Array]) -> Pyramid:
    new = dict(zip(pyramid.used, filters, strict=True))
    banks = (replace(bank, filters=new.get(bank, bank.filters)) for bank in pyramid.banks)
    return replace(pyramid, banks=tuple(banks))


def tune_filters(
    pyramid: Pyramid, inputs: Array, labels: Labels, workers: Workers, rng: RandomState
) -> Pyramid:
    """Train the features' filters together with a softmax, and return the features.

    The objective is the filters' squared relative change, plus ``supervision`` times the
    classifier's mean loss. ``inputs`` are standardised recoveries, which are treated as fixed.
    """
    n_images = len(inputs)
    n_columns = sum(len(bank.names()) for bank in pyramid.used)
    shares = (labels.weights / labels.weights.mean()).astype(np.float32)
    first = {f"bank{i}": bank.filters for i, bank in enumerate(pyramid.used)}
    head = {
        "coef": np.zeros((n_columns, labels.count), np.float32),
        "intercept": np.zeros(labels.count, np.float32),
    }

    def loss_and_gradient(weights: Weights, _: int) -> tuple[float, Weights]:
        current = _with_filters(pyramid, [weights[name] for name in first])
        minibatch = rng.permutation(n_images)[:_BATCH]
        results = workers.map(
            partial(softmax_loss, current, weights["coef"], weights["intercept"]),
            np.array_split(minibatch, min(2, len(minibatch))),
            lambda some: (inputs[some], labels.classes[some], shares[some]),
        )
        losses, parts = zip(*results, strict=True)
        sums = (np.sum(terms, axis=0) / len(minibatch) for terms in zip(*parts, strict=True))
        gradient = dict(zip(weights, sums, strict=True))
        gradient["coef"] += weights["coef"] / (labels.C * labels.weights.sum())
        for name, start in first.items():
            inertia = labels.supervision * len(first) * np.sum(start**2) + 1e-20
            gradient[name] += (weights[name] - start) / inertia
        return sum(losses) / len(minibatch), gradient

    rates = dict.fromkeys(head, _RATE)
    rates |= {name: _FILTER_RATE * math.sqrt(np.mean(f**2)) for name, f in first.items()}
    adam = Adam(rates, n_steps=min(_EPOCHS * n_images // _BATCH + 1, _MOST_STEPS))
    weights, _ = minimize(
        loss_and_gradient, head | first, adam, workers=workers, label="Training with the labels"
    )
    tuned = _with_filters(pyramid, [weights[name] for name in first])
    return calibrate(tuned, inputs[:: -(-n_images // 1000)], workers)
