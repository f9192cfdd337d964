"""The levels of noise that the likelihood finds plausible, which held-out measurements narrow."""

from typing import NamedTuple

import numpy as np

from skcfa._noise.held_out import FEWEST_HELD_OUT, HeldOut
from skcfa._noise.model import NoiseModel
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import magnification

# No real blur or scan is known exactly. Where inverting the sensing would magnify its errors, they
# count as noise, up to this many times the detector's own.
_MOST_ALLOWANCE = 2.5
_NOISE_SHARE = 0.95  # At most this share of a held-out error is noise.
_PROVISIONAL_SHARE = 0.6  # This share is assumed while the images are still rough.
_MIDDLE = 0.42  # The level that is tried between the two ends, over the upper one.


class Interval(NamedTuple):
    """Standard deviations in whitened data, each of shape ``(n, 1)``."""

    #: The least plausible level, and the most that is to be assumed.
    low: Array
    most: Array
    #: The least error that any images have had in held-out measurements. It includes the noise.
    error: Array
    #: Whether the measurements are likely to be exact, so that noise has to prove itself.
    is_exact: Array

    @property
    def high(self) -> Array:
        """The highest level that is still plausible."""
        return np.asarray(np.clip(_NOISE_SHARE * self.error, self.low, self.most))

    @property
    def is_wide(self) -> Array:
        """Whether the likelihood has left the level in doubt."""
        return np.asarray(self.low < _MIDDLE * self.high)

    def below(self, held: HeldOut, images: Array) -> "Interval":
        """Return the interval once some images' errors in held-out measurements are known."""
        if len(held) < FEWEST_HELD_OUT:
            return self
        return self._replace(error=np.minimum(self.error, held.error(images), dtype=np.float32))

    def provisional(self) -> Array:
        """Return the level to assume until the ``candidates`` are tried."""
        noisy = np.clip(_PROVISIONAL_SHARE * self.error, self.low, self.most)
        return np.where(self.is_exact, self.low, noisy)

    def candidates(self) -> list[Array]:
        """Return three levels in order of preference. A later one must predict clearly better."""
        middle = np.maximum(_MIDDLE * self.high, self.low)
        if_exact = self.low, self.high, middle
        if_noisy = self.high, middle, self.low
        return list(np.where(self.is_exact, if_exact, if_noisy))


def plausible_levels(noise: NoiseModel, data: Array, held: HeldOut) -> Interval:
    """Return the interval for whitened data, whose model has a stated level or a law."""
    low, most = noise.plausible_sigma(data, held.whole)
    unbounded = np.full_like(low, np.inf)
    if noise.levels is not None or noise.law is None:
        return Interval(low, most, unbounded, is_exact=np.zeros(low.shape, bool))
    if len(held) >= FEWEST_HELD_OUT:
        allowance = min(magnification(held.whole) ** 0.5, _MOST_ALLOWANCE)
        most = np.where(low < most, allowance * most, most)
    is_exact = np.asarray(noise.law.is_exact.all(axis=1, keepdims=True))
    return Interval(low, most, unbounded, is_exact)
