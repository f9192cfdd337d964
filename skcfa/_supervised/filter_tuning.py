"""Training the features' filters together with a softmax on their columns."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import RandomState
from scipy.special import log_softmax

from skcfa._features.learning import calibrate
from skcfa._features.pyramid import Pyramid
from skcfa._kernels.adam import Adam
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa._supervised.labels import Labels

_BATCH = 64
_EPOCHS = 10
_MOST_STEPS = 1000
_RATE, _FILTER_RATE = 0.03, 0.1


def softmax_loss(
    pyramid: Pyramid, weights: Array, bias: Array, inputs: Array, labels: Array, shares: Array
) -> tuple[float, list[Array]]:
    """Return the weighted cross-entropy, and its gradients in the weights, the bias and the filters
    of each bank that gives columns. It sees those columns alone. Peaks and weighted means pass no
    gradient on, nor do upper layers."""
    responses, n = list(pyramid.responses(inputs)), len(inputs)
    columns = np.hstack([response.columns.reshape(n, -1) for response in responses])
    means, gains = pyramid.means[: len(weights)], pyramid.gains[: len(weights)]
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
    """Minimise the filters' relative change, squared, plus ``supervision`` times the classifier's
    mean loss. The images are recoveries, and count as fixed."""
    n, first = len(inputs), [bank.filters for bank in pyramid.used]
    columns = sum(len(bank.names()) for bank in pyramid.used)
    steps = min(_EPOCHS * n // _BATCH + 1, _MOST_STEPS)
    head = [np.zeros(shape, np.float32) for shape in ((columns, labels.count), labels.count)]
    values, shares = [*head, *first], (labels.weights / labels.weights.mean()).astype(np.float32)
    rates = [_RATE, _RATE, *(_FILTER_RATE * math.sqrt(np.mean(f**2)) for f in first)]
    adam = Adam(dict(enumerate(rates)), steps)

    def arguments(some: Array) -> tuple[object, ...]:
        return pyramid, *values[:2], inputs[some], labels.classes[some], shares[some]

    with workers.bar("Training with the labels", steps, "step") as advance:
        for _ in range(steps):
            batch = rng.permutation(n)[:_BATCH]
            parts = workers.map(softmax_loss, np.array_split(batch, min(2, len(batch))), arguments)
            slopes = [
                np.sum(terms, axis=0) / len(batch)
                for terms in zip(*(g for _, g in parts), strict=True)
            ]
            slopes[0] += values[0] / (labels.C * labels.weights.sum())
            for i, start in enumerate(first, 2):
                slopes[i] += (values[i] - start) / (
                    labels.supervision * len(first) * np.sum(start**2) + 1e-20
                )
            values = list(adam.step(dict(enumerate(values)), dict(enumerate(slopes))).values())
            pyramid = _with_filters(pyramid, values[2:])
            advance(1)
    return calibrate(pyramid, inputs[:: -(-n // 1000)], workers)
