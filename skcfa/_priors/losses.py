"""The two losses that train a denoiser D: against clean images, or from noisy ones alone."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from skcfa._priors.factor_model import FactorDenoiser
from skcfa._priors.network import NetworkDenoiser
from skcfa._priors.steps import Tape
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import image_mean
from skcfa._runtime.types import Array, Weights

Trainable: TypeAlias = FactorDenoiser | NetworkDenoiser
#: Given a prior, it returns the mean log of the squared errors in some images. It adds the gradient
#: of its loss to the second argument, unless that is None.
Minibatch: TypeAlias = Callable[[Trainable, Weights | None], float]

# A share of the noise's power that is added to each squared error. Without it, the plainest images
# would dominate the gradient.
_FLOOR = 0.01
_PROBE = 0.6  # ε in ``stein_loss``.
_ROUNDING = 1e-8  # The variance, at a peak of 1, below which noise is mostly float32's own.


def draw_noise(seed: int, like: Array) -> Array:
    """Return white noise of variance 1, in the shape and the type of some images."""
    return np.random.default_rng(seed).standard_normal(like.shape, np.float32).astype(like.dtype)


def supervised_loss(
    clean: Array,
    levels: Array,
    seed: int,
    bounds: ValueRange,
    floor: float,
    prior: Trainable,
    gradient: Weights | None,
) -> float:
    """Return the mean log of the squared errors in noisy copies of some images.

    Parameters
    ----------
    clean : ndarray of shape (n, channels, h, w)
    levels : ndarray of shape (n, 1, 1, 1)
        The standard deviation of the noise to add.
    seed : int
        Draws the noise, and the view that D takes.
    bounds : ValueRange
        The range of the pixels.
    floor : float
        A squared error that is added to every image's.
    prior : FactorDenoiser or NetworkDenoiser
        D.
    gradient : dict of ndarray or None
        The gradient in the weights, of the sum over the images, is added to it.
    """
    noisy = clean + levels * draw_noise(seed, clean)
    network = prior.network
    view = prior.view(noisy, seed % 16)
    tape = None if gradient is None else Tape()
    result = view.images(network(view.planes(noisy), view.levels(levels), tape))
    # Recovery clips its result, so overshooting a bound at which the pixel truly lies is no error.
    errors = (result - clean) * (bounds.project(result) != clean)
    sizes = image_mean(errors**2) + _FLOOR * levels**2 + floor
    if tape is not None and gradient is not None:
        by_result = view.planes(errors * (2 / (sizes * clean[0].size)), "constant")
        network.backward(tape, by_result, gradient)
    return float(np.log(sizes).mean())


class Risk(NamedTuple):
    """What ``stein_loss`` found."""

    loss: float
    images: Array  # x₀
    slopes: Array  # z (x₁ - x₀) / (ε σ) at each pixel, whose mean is D's mean slope.


def stein_loss(
    noisy: Array,
    levels: Array,
    seed: int,
    bounds: ValueRange,
    prior: Trainable,
    gradient: Weights | None,
) -> Risk:
    """Estimate D's squared error, over σ², from images r that hold white noise of a known level σ.

    With a Gaussian probe z, and both results within the bounds::

        x₀ = D(r, σ);    x₁ = D(r + ε σ z, σ √(1 + ε²))
        loss = mean of (x₁ - r)² / σ² + 2 z (x₁ - x₀) / (ε σ) - 1

    This is Stein's unbiased risk estimate, with the squared term at x₁, as in Pang et al. (2021).
    It is then unbiased for the error of x₁ at any ε. With that term at x₀, D would learn to fool
    the finite difference. x₀ adds nothing on average, and only steadies the estimate.

    The arguments are as in ``supervised_loss``, but ``levels`` may differ from pixel to pixel.
    """
    probe = draw_noise(seed, noisy)
    network = prior.network
    view = prior.view(noisy, seed % 16)
    tape = None if gradient is None else Tape()
    inputs = (noisy, levels), (noisy + _PROBE * levels * probe, levels * (1 + _PROBE**2) ** 0.5)
    results = [view.images(network(view.planes(r), view.levels(s), tape)) for r, s in inputs]
    plain, probed = map(bounds.project, results)
    weights = 1 / (levels**2 + _ROUNDING)
    pull = levels * probe / _PROBE
    if tape is not None and gradient is not None:
        parts = (probed - noisy + pull) * (probed == results[1]), -pull * (plain == results[0])
        for part in parts:
            by_result = part * (2 / noisy[0].size * weights)
            network.backward(tape, view.planes(by_result, "constant"), gradient)
    slopes = weights * pull * (probed - plain)
    return Risk(float(np.mean(weights * (probed - noisy) ** 2 + 2 * slopes)) - 1, plain, slopes)
