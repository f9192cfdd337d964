"""The candidates for a recovery with a denoiser, and the tests for when each is needed."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcfa._noise.model import NoiseModel
from skcfa._priors.network import NetworkDenoiser, suits_network, untrained_denoiser
from skcfa._priors.spectra import SpectralDenoiser
from skcfa._priors.user_denoiser import UserDenoiser
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.batch import Candidate, Recovered
from skcfa._recovery.fallbacks import adaptive_spectrum, least_variation
from skcfa._recovery.plug_and_play import Prior, plug_and_play
from skcfa._recovery.report import Flags, diverged
from skcfa._recovery.solution import Solution
from skcfa._runtime.geometry import image_std
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._sensor import Sensor

_MARGIN = 1.5  # The least factor over the median by which an error counts as unusual.
_SPARE_SHARE = 0.1  # The share of the pixels that may be clipped beyond what is usual.
_STRAY_SHARE = 0.015  # The share of the pixels that errors alone may put far outside the range.
# Errors, over the image's standard deviation.
_NEGLIGIBLE = 0.01
_POOR = 0.2


def denoiser_candidates(
    prior: Prior,
    shape: Shape,
    *,
    bounds: ValueRange = ValueRange(),
    inferred_bounds: ValueRange | None = None,
    **settings: Any,
) -> list[Candidate]:
    """Return the ways to recover images, ordered from most assumptions to fewest.

    Parameters
    ----------
    prior : Prior
        What ``fit`` chose, or the denoiser that needs no training.
    shape : tuple of int
        The images' planar shape.
    bounds : ValueRange
        The range that the user stated. It always holds.
    inferred_bounds : ValueRange, optional
        The range of the training images. Only the first candidate assumes it.
    **settings
        For ``plug_and_play``.
    """
    first_bounds = bounds if inferred_bounds is None else inferred_bounds

    def is_unusual(best: Recovered) -> Array:
        has_large_error = _relative(best.reports["error"], best.images) > prior.error_limit
        is_clipped = _share_clipped(best.images, first_bounds) > prior.clipped_limit
        return np.asarray(has_large_error | is_clipped)

    def is_poor_signal(best: Recovered) -> Array:
        is_signal = shape[1] == 1 and not isinstance(prior.denoiser, UserDenoiser)
        return np.asarray(is_signal & (_relative(best.reports["error"], best.images) > _POOR))

    def range_flags(images: Array) -> Array:
        was_fitted = np.isfinite(prior.error_limit)
        return np.asarray(Flags.OUT_OF_RANGE * (was_fitted & _far_outside(images, first_bounds)))

    # The second candidate drops the range that was inferred in fit, but keeps non-negativity.
    low = np.maximum(np.where(first_bounds.low >= 0, 0, -np.inf), bounds.low).astype(np.float32)
    without_gaussian = replace(prior, gaussian=None)
    solve = partial(plug_and_play, **settings)

    def solve_untrained(data: Array, sensor: Sensor, noise: NoiseModel) -> Solution:
        untrained = replace(without_gaussian, denoiser=untrained_denoiser(shape))
        return plug_and_play(data, sensor, noise, prior=untrained, bounds=bounds, **settings)

    return [
        Candidate(partial(solve, prior=prior, bounds=first_bounds), prior.denoiser.name),
        Candidate(
            partial(solve, prior=without_gaussian, bounds=replace(bounds, low=low)),
            prior.denoiser.name,
            is_needed=is_unusual,
            flags=range_flags,
        ),
        Candidate(
            solve_untrained,
            NetworkDenoiser.name if suits_network(shape) else SpectralDenoiser.name,
            is_needed=is_unusual,
            flags=range_flags,
        ),
        Candidate(
            partial(adaptive_spectrum, bounds=bounds),
            "spectra",
            is_needed=is_poor_signal,
            flags=range_flags,
        ),
        Candidate(
            partial(least_variation, bounds=bounds),
            "total variation",
            is_needed=lambda best: diverged(best.reports),
            flags=lambda images: Flags.LAST_RESORT | range_flags(images),
        ),
    ]


def widest_span(prior: Prior, bounds: ValueRange) -> float:
    """Return the widest range that an image's pixels can have. A fit's images lie within ±1."""
    stated = float(np.max(np.subtract(bounds.high, bounds.low)))
    return min(stated, 2.0 if np.isfinite(prior.error_limit) else np.inf)


def with_limits(prior: Prior, usual: Solution, bounds: ValueRange) -> Prior:
    """Return the prior with the limits past which an image is unlike some ``usual`` recoveries."""
    errors = _relative(usual.error[:, 0], usual.images)
    return replace(
        prior,
        error_limit=max(_outer_fence(errors), _MARGIN * float(np.median(errors)), _NEGLIGIBLE),
        clipped_limit=_outer_fence(_share_clipped(usual.images, bounds)) + _SPARE_SHARE,
    )


def _relative(errors: Array, images: Array) -> Array:
    return np.asarray(errors / (image_std(images).ravel() + 1e-4))


def _share_clipped(images: Array, bounds: ValueRange) -> Array:
    return np.asarray(np.mean((images <= bounds.low) | (images >= bounds.high), axis=(1, 2, 3)))


def _far_outside(images: Array, bounds: ValueRange) -> Array:
    """Tell which images leave the range of ``fit``, whose peak is 1, by half of its width."""
    low, high = np.maximum(bounds.low, -1), np.minimum(bounds.high, 1)
    is_far = np.abs(images - (low + high) / 2) > high - low
    return np.asarray(is_far.mean(axis=(1, 2, 3)) > _STRAY_SHARE)


def _outer_fence(values: Array) -> float:
    """Return Tukey's outer fence: three interquartile ranges above the upper quartile."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    return float(upper + 3 * (upper - lower))
