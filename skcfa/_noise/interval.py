"""The levels of noise that the likelihood finds plausible, which held-out measurements narrow."""

from typing import NamedTuple

import numpy as np

from skcfa._noise.held_out import FEWEST_HELD_OUT, HeldOut
from skcfa._noise.model import NoiseModel
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import magnifies

# No real blur or scan is known exactly. Where inverting the sensing would magnify its errors, they
# count as noise, up to this many times the detector's own.
_MOST_ALLOWANCE = 2.5
_CHANCE = 1.5  # This over √n is the share by which n held-out errors may be small by chance.
_NOISE_SHARE = 0.9  # At most this share of a held-out error is noise.
_PROVISIONAL_SHARE = 0.6  # This share is assumed while the images are still rough.
_STEP_DOWN = 0.42  # The ratio between two levels that are tried in turn.


class Interval(NamedTuple):
    """Standard deviations in whitened data, each of shape ``(n, 1)``."""

    #: The least plausible level, the one to assume unless another predicts better, and the most.
    low: Array
    preferred: Array
    most: Array
    #: The least error that any images have had in held-out measurements. It includes the noise.
    error: Array

    @property
    def high(self) -> Array:
        """The highest level that is still plausible."""
        return np.asarray(np.clip(_NOISE_SHARE * self.error, self.low, self.most))

    @property
    def first(self) -> Array:
        """The level to try first."""
        return np.asarray(np.minimum(self.preferred, self.high))

    @property
    def provisional(self) -> Array:
        """The level to assume until any are tried."""
        return np.asarray(np.clip(_PROVISIONAL_SHARE * self.error, self.low, self.preferred))

    def step_down(self, level: Array) -> Array:
        """Return the next level to try below another."""
        return np.asarray(np.maximum(_STEP_DOWN * level, self.low))

    def below(self, held: HeldOut, images: Array) -> "Interval":
        """Return the interval once some images' errors in held-out measurements are known."""
        if len(held) < FEWEST_HELD_OUT:
            return self
        error = held.error(images) * (1 + _CHANCE / len(held) ** 0.5)
        return self._replace(error=np.minimum(self.error, error, dtype=np.float32))


def plausible_levels(noise: NoiseModel, data: Array, held: HeldOut) -> Interval:
    """Return the interval for whitened data, whose model has a stated level or a law."""
    low, level = noise.plausible_sigma(data, held.whole)
    unbounded = np.full_like(low, np.inf)
    if noise.levels is not None or noise.law is None:
        return Interval(low, level, level, unbounded)
    # Noise that neighbours share predicts itself, so held-out measurements say nothing of it.
    low = np.where(noise.law.kind.any(axis=1, keepdims=True), level, low)
    is_exact = noise.law.is_exact.all(axis=1, keepdims=True)
    if len(held) < FEWEST_HELD_OUT or not magnifies(held.whole):
        return Interval(low, np.where(is_exact, low, level), level, unbounded)
    # Noise would be magnified, so it is safer to start from some, and to work down.
    allowance = min(held.whole.magnification**0.5, _MOST_ALLOWANCE)
    most = np.where(low < level, allowance * level, level)
    return Interval(low, np.where(is_exact, level, most), most, unbounded)
