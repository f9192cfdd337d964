"""What the analogue-to-digital converter did: it rounded to a step, and clipped at its limits."""

import numpy as np
from scipy import special

from skcfa._runtime.types import Array

_FEWEST_LEVELS = 32  # Measurements that take fewer values may well be exact.
# An extreme value is a pile-up if it occurs as often as this many neighbouring values together.
_INNER_LEVELS = 3


def steps(rows: Array) -> tuple[Array, Array]:
    """Return each row's quantisation step, or 0 if it has none, and its number of levels."""
    gaps = np.diff(np.sort(rows, axis=1), axis=1, append=rows.max(axis=1, keepdims=True))
    real = gaps > 1e-6 * np.abs(rows).max(axis=1, keepdims=True)
    least = np.where(real, gaps, np.inf).min(axis=1, keepdims=True)
    whole = np.abs(gaps / least - np.round(gaps / least)).max(axis=1) < 0.02
    return np.where(whole & real.any(axis=1), least[:, 0], 0), real.sum(axis=1) + 1


def rounding_noise(rows: Array) -> Array:
    """Return the standard deviation of each row's rounding error."""
    step, n_levels = steps(rows)
    return np.asarray(step * (n_levels >= _FEWEST_LEVELS) / np.sqrt(12))


def check_counts(counts: Array) -> None:
    """Refuse what cannot be counts. Read noise may take a few a little below zero."""
    if np.any(counts.min(axis=1) < -0.2 * counts.max(axis=1)):
        raise ValueError(
            f'noise="poisson" needs counts, but the measurements go down to {counts.min():.3g}. '
            'Pass both of a split pattern\'s, and not their difference, or set noise="auto".'
        )


def pile_ups(rows: Array) -> Array:
    """Mark the values that pile up at each row's maximum with 1, and at its minimum with -1."""

    def at_maximum(values: Array) -> Array:
        top = inner = values.max(axis=1, keepdims=True)
        for _ in range(_INNER_LEVELS):
            inner = values.max(axis=1, keepdims=True, where=values < inner, initial=-np.inf)
        is_top = values == top
        n_top = is_top.sum(axis=1, keepdims=True)
        n_inner = np.sum(values >= inner, axis=1, keepdims=True) - n_top
        return np.asarray(
            is_top & np.isfinite(inner) & (n_top >= np.maximum(n_inner, _INNER_LEVELS))
        )

    return np.subtract(at_maximum(rows), at_maximum(-rows), dtype=np.int8)


def _mills_ratio(z: Array) -> Array:
    """Return the mean of a standard normal value, given that it exceeds ``z``."""
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)))


def variance_after_clipping(share: Array) -> Array:
    """Return the variance of a standard normal value after a ``share`` is clipped at one end."""
    share = np.clip(share, 1e-9, 1 - 1e-9)
    z = special.ndtri(share)
    above = (1 - share) * _mills_ratio(z)
    mean = above - (1 - share) * z
    return np.asarray(np.maximum((1 - share) * (1 + z**2) - z * above - mean**2, 1e-12))


def expected_excess(predicted: Array, sigma: Array) -> Array:
    """Return how far past a limit a clipped value lay, on average, before it was clipped.

    ``predicted`` is how far past the limit its noise-free value is thought to lie, and ``sigma``
    is the standard deviation of the noise. Without noise, this is ``max(predicted, 0)``.
    """
    sigma = np.maximum(sigma, 1e-4 * np.abs(predicted) + 1e-30)
    return np.asarray(predicted + sigma * _mills_ratio(-predicted / sigma))
