"""The search for the law that makes the patches of a capture likeliest.

A patch is a tile of a picture, or else a whole capture. Each gives a likelihood for every level of
every kind of noise, and a law's likelihood is their product at the levels that it predicts. Costs
and margins are log-likelihoods.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from skcfa._noise.converter import variance_after_clipping
from skcfa._noise.law import NoiseLaw, relative_variance
from skcfa._noise.likelihood import LEVELS, STEP
from skcfa._noise.tiles import N_TEXTURE_KINDS
from skcfa._runtime.types import Array

_STRAY = 1e-3  # The chance that a patch follows no law, as a caption or a margin does not.
_MOST_PATCHES = 128  # More count only as so many, because their errors are not independent.
_LOW_QUANTILE = 0.01  # The posterior quantile that is the lower end of the interval of levels.
# A level below this share of the data's spread is set to zero if the data are probably exact.
_NEGLIGIBLE = 2e-3

# The variance may fall to zero this far below the darkest patch, over its distance from the mean.
_DARK_GAPS = np.array([1.5, 0.43, 0.18, 0.075, 0.025, 0.0])
_N_FALLING = 2  # So many of those slopes are also tried with the other sign.
# Penalties on the log-likelihood of each departure from white noise of one level. The penalty for
# noise that neighbours share is charged per patch, because uniform detail fits such noise slightly
# better in every patch. The penalty for clipping is charged once for all the values.
_SLOPE_COST = 5.0
_SHARING_COST = 0.6
_CLIPPING_COST = 20.0
_UNEVEN_COST = 10.0  # For white noise whose level differs from patch to patch.
# The signal is taken not to lie far below the lower limit, so it clips no more than this share.
_MOST_CLIPPED = 0.65

# Texture can have the spectrum of noise, but its level varies from patch to patch, by about this
# much in its logarithm. In a share of the patches it adds to real noise in the same way.
_TEXTURE_SPREAD = 0.45
_TEXTURED_SHARE = 0.3
_TEXTURED_EXCESS = 0.4
_SHARED_TEXTURE_MARGIN = 12.0  # Noise that neighbours share must beat texture by this much.
_WHITE_TEXTURE_COST = 2.0  # Texture is seldom as fine as white noise.

# An expected law holds unless another beats it by this much, and by this much more for each patch.
_EXPECTED_MARGIN = 4.0
_MARGIN_PER_PATCH = 0.3


class Patches(NamedTuple):
    """The evidence about one channel, in units in which its measurements have a spread of 1."""

    #: ``(n_patches, n_kinds, n_levels)``, as from ``Variances.likelihood``.
    likelihood: Array
    #: ``(n_patches,)``: the mean of each, and its shares of values that pile up at the two ends.
    brightness: Array
    share_at_bottom: Array
    share_at_top: Array

    def after_clipping(self, clips_below: Array) -> Array:
        """Return the share of the variance that clipping leaves each patch, for each hypothesis."""
        below = np.multiply.outer(clips_below, np.minimum(self.share_at_bottom, _MOST_CLIPPED))
        return variance_after_clipping(below + self.share_at_top)


class Odds(NamedTuple):
    """The prior odds that measurements have no noise, and that what looks like it is texture."""

    exact: float
    texture: float


def _shapes(
    patches: Patches, mean: float, least: float, zero: float | None
) -> tuple[Array, Array, Array]:
    """Return the slope of each law to try, whether it clips below, and its cost."""
    slopes = np.zeros(1)
    above_darkest = mean - patches.brightness.min()
    if above_darkest > 1e-3:
        rising = 1 / ((1 + _DARK_GAPS) * above_darkest)
        slopes = np.r_[0, rising, -rising[: _N_FALLING * (zero is None)]]
    costs = _SLOPE_COST * (slopes != 0)
    if zero is not None:  # The noise of counts is not even, and most likely vanishes at zero.
        slopes[0] = 1 / max(mean - zero, 1e-3)
    piled_up = patches.share_at_bottom.mean()
    if not piled_up:
        return slopes, np.zeros(len(slopes), bool), costs
    # Values pile up at the bottom if they are clipped there, or if the noise vanishes there.
    return (
        np.append(slopes, 1 / max(mean - least, 1e-3)),
        np.append(np.ones(len(slopes), bool), False),
        np.append(costs + _CLIPPING_COST * piled_up, _SLOPE_COST * (zero is None)),
    )


def _log_likelihood(likelihood: Array, variances: Array) -> Array:
    """Return the log-likelihood of each level of each kind, ``(n_laws, n_kinds, n_levels)``.

    ``variances``, ``(n_laws, n_patches)``, are what each law predicts at a level of 1.
    """
    stray = _STRAY * (len(likelihood) > 1)
    logs = np.log(likelihood + stray * likelihood.max(axis=2, keepdims=True) + 1e-300)
    # Rounding must not make a variance of zero a small positive one, which flat patches refute.
    variances = variances * (variances > 1e-4 * variances.max(axis=1, keepdims=True))
    count = len(LEVELS)
    shifts = np.round(0.5 * np.log(variances + 1e-30) / STEP).astype(int).clip(-count, count)
    extended = logs.astype(np.float32).take(np.arange(-count, 2 * count), axis=2, mode="clip")
    shifted = sliding_window_view(extended, count, axis=2)[np.arange(len(logs)), :, count + shifts]
    return np.asarray(shifted.sum(axis=1, dtype=np.float64) * min(_MOST_PATCHES / len(logs), 1))


def _of_noise(likelihood: Array) -> Array:
    """Return the likelihood of each level of noise, if texture adds to it in some patches."""
    excess = np.exp(-np.arange(1, 20) * STEP / _TEXTURED_EXCESS)
    weights = np.r_[0 * excess, 1 - _TEXTURED_SHARE, _TEXTURED_SHARE * excess / excess.sum()]
    # Patches that exceed the level by chance also pass for texture, which biases the estimate down
    # by one step of the grid. Shifting the filter with ``origin=1`` removes that bias.
    return np.asarray(ndimage.correlate1d(likelihood, weights, mode="nearest", origin=1))


def _of_texture(likelihood: Array) -> Array:
    """Return the likelihood of each typical level of texture, if there is no noise."""
    return np.asarray(ndimage.gaussian_filter1d(likelihood, _TEXTURE_SPREAD / STEP, mode="nearest"))


def _scores_beside_texture(
    patches: Patches, variances: Array, costs: Array, odds: Odds
) -> tuple[Array, float]:
    """Return ``_log_likelihood`` less each law's costs, and the best score of white texture alone.

    A kind of shared noise gets no score unless its level is more even than texture's would be.
    """
    scores, texture = (
        _log_likelihood(assume(patches.likelihood), variances) - costs[:, None, None]
        for assume in (_of_noise, _of_texture)
    )
    as_shared = texture[:, 1:].max(initial=-np.inf)
    is_shared = scores[:, 1:].max(axis=(0, 2)) > as_shared + _SHARED_TEXTURE_MARGIN
    is_shared[-N_TEXTURE_KINDS:] = False
    cost = _SHARING_COST * min(len(patches.brightness), _MOST_PATCHES)
    scores[:, 1:] -= np.where(is_shared, cost, np.inf)[:, None]
    # Texture is white only where it is undersampled. Otherwise that is noise of an uneven level.
    if not odds.texture and texture[:, 0].max() > max(scores.max(), as_shared) + _UNEVEN_COST:
        scores[:, 0] = texture[:, 0]
    return scores, float(texture[0, 0].max()) - _WHITE_TEXTURE_COST


def _holds(expected: NoiseLaw, patches: Patches, best_score: float) -> bool:
    """Tell whether a law explains the patches nearly as well as the best one does."""
    if expected.kind >= patches.likelihood.shape[1]:
        return False
    variances = expected.variance(patches.brightness, least=0)
    variances = variances * patches.after_clipping(expected.clips_below)
    middle = len(LEVELS) // 2
    scores = _log_likelihood(patches.likelihood, variances[None] / LEVELS[middle] ** 2)
    margin = _EXPECTED_MARGIN + _MARGIN_PER_PATCH * min(len(variances), _MOST_PATCHES)
    return bool(scores[0, expected.kind, middle] > best_score - margin)


def _quantile(log_weights: Array, share: float) -> Array:
    weights = special.softmax(log_weights)
    return np.asarray(np.interp(share, np.cumsum(weights) - weights / 2, LEVELS) - LEVELS[0])


def likeliest_law(
    patches: Patches,
    *,
    mean: float,
    least: float,
    odds: Odds,
    zero: float | None = None,
    expected: NoiseLaw | None = None,
) -> NoiseLaw:
    """Return the law of one channel.

    Parameters
    ----------
    patches : Patches
        Of one image, or of a set.
    mean, least : float
        The mean and the least of all the channel's measurements.
    odds : Odds
        For the sensing.
    zero : float, optional
        If the measurements are known to be photon counts, what a count of zero would read.
    expected : NoiseLaw, optional
        A law to return unless the patches refute it.
    """
    slopes, clips_below, costs = _shapes(patches, mean, least, zero)
    variances = relative_variance(slopes[:, None], patches.brightness - mean)
    variances *= patches.after_clipping(clips_below)
    if len(patches.brightness) > 1:
        scores, as_texture = _scores_beside_texture(patches, variances, costs, odds)
    else:  # One patch cannot show that a level varies.
        scores = _log_likelihood(patches.likelihood[:, :1], variances) - costs[:, None, None]
        as_texture = -np.inf

    posterior = scores + np.log(LEVELS * STEP)  # The prior is uniform in the level.
    evidence = special.logsumexp(posterior, axis=2)
    shape, kind = np.unravel_index(evidence.argmax(), evidence.shape)
    if expected and _holds(expected, patches, scores[shape, kind].max()):
        return expected

    without_noise = max(
        scores[0, 0, 0] + costs[0] + np.log(odds.exact + 1e-300),
        as_texture + np.log(odds.texture + 1e-300),
    )
    exact_chance = special.expit(without_noise - evidence[shape, kind]) * (zero is None)
    level = _quantile(posterior[shape, kind], 0.5)
    level = level * (level > _NEGLIGIBLE or exact_chance < 0.5)
    low = np.minimum(_quantile(scores[shape, kind], _LOW_QUANTILE), level)
    return NoiseLaw(
        level=level,
        low=low * (exact_chance < _LOW_QUANTILE),
        is_exact=np.asarray(exact_chance > 0.5),
        brightness=np.asarray(mean),
        slope=np.asarray(slopes[shape]),
        kind=np.asarray(kind),
        clips_below=np.asarray(clips_below[shape]),
    )
