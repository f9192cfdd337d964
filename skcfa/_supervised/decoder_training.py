"""Training a decoder and, with it, the patterns and a softmax.

The loss is the mean log of an image's squared error, plus ``supervision`` times the cross-entropy.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import RandomState
from scipy.special import log_softmax

from skcfa._kernels.adam import Adam
from skcfa._priors.steps import Weights
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa._supervised.decoder import HIDDEN, Decoder
from skcfa._supervised.labels import Labels
from skcfa._supervised.warps import Warps

_BATCH, _WIDEST = 256, 512
_STEPS_PER_ROOT = 45  # Times the root of the number of images.
_RATE, _PATTERN_RATE = 0.003, 0.1
_SETTLING = 0.2  # The last share of the steps, in which the patterns rest.
_WARPED = 0.75
# The price of the light that a binary pattern admits, in typical gradients. Light that tells
# nothing still takes up the detector's range, and brings shot noise.
_LIGHT = 0.06
_FLOOR = 1e-5  # A squared error that counts as none.
_SURVEYED = 1024


def loss_gradient(
    weights: Weights, white: Array, rows: Array, bounds: ValueRange, labels: Labels | None
) -> tuple[float, Weights, Array]:
    """Return the mean loss, and its gradients in the weights and in the ``white`` measurements."""
    layers, gradient, n = [white], {}, len(rows)
    for name in HIDDEN:
        layers.append(np.maximum(layers[-1] @ weights[name] + weights[f"{name} bias"], 0))

    def back(name: str, inputs: Array, by_outputs: Array) -> Array:
        gradient[name], gradient[f"{name} bias"] = inputs.T @ by_outputs, by_outputs.sum(axis=0)
        return np.asarray(by_outputs @ weights[name].T)

    pixels = layers[-1] @ weights["pixels"] + weights["pixels bias"]
    # Recovery clips, so passing a bound at which the pixel truly lies is no error.
    errors = (pixels - rows) * (bounds.project(pixels) != rows)
    sizes = np.einsum("ij,ij->i", errors, errors)[:, None] + _FLOOR * rows.shape[1]
    loss, by_layer = np.log(sizes).mean(), back("pixels", layers[-1], errors * (2 / n / sizes))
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
        """Zeros and ones, or rows of norm 1."""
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


def train_decoder(
    images: Array,
    patterns: Patterns,
    noise: float,
    bounds: ValueRange,
    labels: Labels | None,
    workers: Workers,
    rng: RandomState,
) -> tuple[Decoder, Array]:
    """Return a decoder of clean planar images, and the patterns that it is for."""
    n, shape, rows = len(images), images.shape[1:], images.reshape(len(images), -1)
    width, steps = min(32 * math.ceil(n**0.5 / 8), _WIDEST), round(_STEPS_PER_ROOT * n**0.5)
    sizes = dict.fromkeys(HIDDEN, (width, width))
    sizes |= {HIDDEN[0]: (len(patterns.latent), width), "pixels": (width, rows.shape[1])}
    weights = _first_weights(sizes | ({"classes": (width, labels.count)} if labels else {}), rng)
    labels = labels and replace(labels, weights=labels.weights / labels.weights.mean())
    weights["pixels bias"] = mean = rows.mean(axis=0)
    light = np.abs(mean) / (np.abs(mean).mean() + 1e-12)
    bounds = ValueRange(
        *(np.broadcast_to(np.float32(b), shape).ravel() for b in (bounds.low, bounds.high))
    )
    warps, adam = Warps(shape, rng), Adam(dict.fromkeys(weights, _RATE), steps)
    centred = warps(rows[rng.randint(n, size=_SURVEYED)], _WARPED) - mean
    moving = 0 if patterns.fixed else round((1 - _SETTLING) * steps)
    mover = Adam({"latent": _PATTERN_RATE * float(np.sqrt(np.mean(patterns.latent**2)))}, moving)
    with one_blas_thread(), workers.bar("Training the decoder", steps, "step") as advance:
        for done in range(steps):
            if done <= moving:
                shown = patterns.shown
            if done == moving or (done < moving and done % 5 == 0):
                whitener = _whitener(shown, centred, noise)
            index = rng.randint(n, size=min(_BATCH, n))
            batch = warps(rows[index], _WARPED)
            measured = (batch - mean) @ shown.T
            measured += noise * rng.standard_normal(measured.shape).astype(np.float32)
            some = labels and labels.subset(index)
            _, gradient, by_white = loss_gradient(weights, measured @ whitener, batch, bounds, some)
            weights = adam.step(weights, gradient)
            if done < moving:
                # Whitening undoes any mixing of the patterns, so that part of the gradient is void.
                white = measured @ whitener
                mixing = by_white.T @ white / len(white)
                by_white -= white @ ((mixing + mixing.T) / 2)
                by_shown = (by_white @ whitener).T @ (batch - mean)
                if patterns.binary and noise:
                    by_shown += _LIGHT * np.abs(by_shown).mean() * light
                moved = mover.step({"latent": patterns.latent}, {"latent": by_shown})
                patterns = Patterns(moved["latent"], patterns.binary)
            advance(1)
    white = whitener @ shown
    weights[f"{HIDDEN[0]} bias"] -= mean @ white.T @ weights[HIDDEN[0]]
    return Decoder(white.reshape(-1, *shape), weights), shown
