"""Training a decoder and, with it, the patterns and a softmax.

The loss is the mean log of an image's squared error, plus ``supervision`` times the cross-entropy.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import RandomState
from scipy.special import log_softmax

from skcfa._optimizers.adam import Adam
from skcfa._optimizers.descent import minimize
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.types import Array, Weights
from skcfa._runtime.workers import Workers
from skcfa._supervised.decoder import HIDDEN, Decoder
from skcfa._supervised.labels import Labels
from skcfa._supervised.warps import Warps

_BATCH = 256
_WIDEST = 512  # The most units in a hidden layer.
_STEPS_PER_ROOT = 45  # The number of steps, over the square root of the number of images.
_RATE = 0.003
_PATTERN_RATE = 0.1  # As a share of the patterns' typical entry.
_SETTLING = 0.2  # The last share of the steps, in which the patterns are fixed.
_WHITEN_EVERY = 5  # Steps between updates of the whitening, while the patterns move.
_WARPED = 0.75  # The share of a minibatch that is randomly distorted.
# A penalty on the light that a binary pattern admits, over the typical gradient. Light that carries
# no information still takes up the detector's range, and brings shot noise.
_LIGHT = 0.06
_FLOOR = 1e-5  # A squared error that counts as none.
_SURVEYED = 1024


def loss_gradient(
    weights: Weights, white: Array, rows: Array, bounds: ValueRange, labels: Labels | None
) -> tuple[float, Weights, Array]:
    """Return the mean loss, and its gradients in the weights and in the measurements.

    Parameters
    ----------
    weights : dict of ndarray
        The decoder's.
    white : ndarray of shape (n, M)
        Whitened measurements.
    rows : ndarray of shape (n, N)
        The true images.
    bounds, labels
        As in ``train_decoder``.
    """
    layers = [white]
    gradient = {}
    n = len(rows)
    for name in HIDDEN:
        layers.append(np.maximum(layers[-1] @ weights[name] + weights[f"{name} bias"], 0))

    def back(name: str, inputs: Array, by_outputs: Array) -> Array:
        gradient[name] = inputs.T @ by_outputs
        gradient[f"{name} bias"] = by_outputs.sum(axis=0)
        return np.asarray(by_outputs @ weights[name].T)

    pixels = layers[-1] @ weights["pixels"] + weights["pixels bias"]
    # Recovery clips its result, so overshooting a bound at which the pixel truly lies is no error.
    errors = (pixels - rows) * (bounds.project(pixels) != rows)
    sizes = np.einsum("ij,ij->i", errors, errors)[:, None] + _FLOOR * rows.shape[1]
    loss = np.log(sizes).mean()
    by_layer = back("pixels", layers[-1], errors * (2 / n / sizes))
    if labels:
        logs = log_softmax(layers[-1] @ weights["classes"] + weights["classes bias"], axis=1)
        wanted = np.eye(logs.shape[1], dtype=logs.dtype)[labels.classes]
        shares = (labels.supervision / n * labels.weights[:, None]).astype(logs.dtype)
        loss -= np.sum(shares * wanted * logs)
        by_layer += back("classes", layers[-1], shares * (np.exp(logs) - wanted))
    for i, name in reversed(list(enumerate(HIDDEN))):
        by_layer = back(name, layers[i], by_layer * (layers[i + 1] > 0))
    return float(loss), gradient, by_layer


@dataclass(frozen=True)
class Patterns:
    """Real values behind the patterns. The gradient passes straight through their rounding."""

    latent: Array  # (M, N), over planar pixels.
    binary: bool = False
    fixed: bool = False

    @property
    def shown(self) -> Array:
        """The patterns as the camera shows them: zeros and ones, or rows of norm 1."""
        if self.binary:
            return (self.latent > 0).astype(np.float32)
        norms = 1 if self.fixed else np.linalg.norm(self.latent, axis=1, keepdims=True)
        return np.asarray(self.latent / norms)


def _whitener(shown: Array, centred: Array, noise: float) -> Array:
    measured = (centred @ shown.T).astype(np.float64)
    values, vectors = np.linalg.eigh(measured.T @ measured / len(measured))
    scales = (values + noise**2 + 1e-4 * values.mean() + 1e-12) ** -0.5
    return np.asarray(vectors * scales @ vectors.T, np.float32)


def _first_weights(sizes: dict[str, tuple[int, int]], rng: RandomState) -> Weights:
    weights = {}
    for name, (inputs, outputs) in sizes.items():
        gain = math.sqrt(2 / inputs) * (1 if name in HIDDEN else 0.02)
        weights[name] = (gain * rng.standard_normal((inputs, outputs))).astype(np.float32)
        weights[f"{name} bias"] = np.zeros(outputs, np.float32)
    return weights


def _pattern_gradient(by_white: Array, white: Array, whitener: Array, centred: Array) -> Array:
    """Carry a gradient in the ``white`` measurements of ``centred`` images to the patterns."""
    # Whitening undoes any mixing of the patterns, so that part of the gradient is removed.
    mixing = by_white.T @ white / len(white)
    by_white = by_white - white @ ((mixing + mixing.T) / 2)
    return np.asarray((by_white @ whitener).T @ centred)


def train_decoder(
    images: Array,
    patterns: Patterns,
    *,
    noise: float,
    bounds: ValueRange,
    labels: Labels | None,
    workers: Workers,
    rng: RandomState,
) -> tuple[Decoder, Array]:
    """Return a trained decoder, and the patterns that it is for.

    Parameters
    ----------
    images : ndarray of shape (n, channels, h, w)
        Clean images, in our units.
    patterns : Patterns
        The patterns to start from. They are trained too, unless they are fixed.
    noise : float
        The standard deviation of the noise that is added to the measurements.
    bounds : ValueRange
        The range that recoveries will be clipped to.
    labels : Labels or None
        With labels, the decoder also learns to score the classes.
    workers, rng
        For the progress bar, and for all that is drawn.
    """
    n_images = len(images)
    shape = images.shape[1:]
    rows = images.reshape(n_images, -1)
    mean = rows.mean(axis=0)
    light = np.abs(mean) / (np.abs(mean).mean() + 1e-12)
    low, high = (np.broadcast_to(np.float32(b), shape).ravel() for b in (bounds.low, bounds.high))
    labels = labels and replace(labels, weights=labels.weights / labels.weights.mean())

    width = min(32 * math.ceil(n_images**0.5 / 8), _WIDEST)
    sizes = dict.fromkeys(HIDDEN, (width, width))
    sizes |= {HIDDEN[0]: (len(patterns.latent), width), "pixels": (width, rows.shape[1])}
    if labels:
        sizes["classes"] = (width, labels.count)
    weights = _first_weights(sizes, rng) | {"pixels bias": mean}

    n_steps = round(_STEPS_PER_ROOT * n_images**0.5)
    n_pattern_steps = 0 if patterns.fixed else round((1 - _SETTLING) * n_steps)
    rates = dict.fromkeys(weights, _RATE)
    rates["patterns"] = _PATTERN_RATE * float(np.sqrt(np.mean(patterns.latent**2)))
    warps = Warps(shape, rng)
    survey = warps(rows[rng.randint(n_images, size=_SURVEYED)], _WARPED) - mean
    shown = whitener = np.empty(0)

    def loss_and_gradient(weights: Weights, step: int) -> tuple[float, Weights]:
        nonlocal shown, whitener
        if step <= n_pattern_steps:
            shown = replace(patterns, latent=weights["patterns"]).shown
            if step % _WHITEN_EVERY == 0 or step == n_pattern_steps:
                whitener = _whitener(shown, survey, noise)
        index = rng.randint(n_images, size=min(_BATCH, n_images))
        minibatch = warps(rows[index], _WARPED)
        measured = (minibatch - mean) @ shown.T
        measured += noise * rng.standard_normal(measured.shape).astype(np.float32)
        white = measured @ whitener
        loss, gradient, by_white = loss_gradient(
            weights, white, minibatch, ValueRange(low, high), labels and labels.subset(index)
        )
        if step < n_pattern_steps:
            gradient["patterns"] = _pattern_gradient(by_white, white, whitener, minibatch - mean)
            if patterns.binary and noise:
                gradient["patterns"] += _LIGHT * np.abs(gradient["patterns"]).mean() * light
        return loss, gradient

    weights, _ = minimize(
        loss_and_gradient,
        weights | {"patterns": patterns.latent},
        Adam(rates, n_steps, stops={"patterns": n_pattern_steps}),
        workers=workers,
        label="Training the decoder",
    )
    del weights["patterns"]
    whitened = whitener @ shown
    weights[f"{HIDDEN[0]} bias"] -= mean @ whitened.T @ weights[HIDDEN[0]]
    return Decoder(whitened.reshape(-1, *shape), weights), shown
