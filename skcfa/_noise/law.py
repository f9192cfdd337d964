"""The law of a detector's noise: how its variance grows with the light, and how far it spreads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcfa._runtime.types import Array, Index

_LEAST_VARIANCE = 0.03  # Over the variance at the mean brightness. Darkness is never certain.


def relative_variance(slope: Array, excess: Array) -> Array:
    """Return the variance at some ``excess`` over the mean brightness, relative to that there.

    A negative slope stands for a tone curve, such as a camera's, which compresses what is bright.
    The variance is then the reciprocal of a line.
    """
    line = np.maximum(1 + np.abs(slope) * excess, 0)
    return np.asarray(np.where(slope < 0, 1 / np.maximum(line, _LEAST_VARIANCE), line))


class NoiseLaw(NamedTuple):
    """A variance of ``read² + gain · signal``, written as a line through the mean brightness.

    Each field has the shape ``(n, channels)`` for some images, or is one number for one channel. A
    capture that is no picture has one channel. The units are those of the measurements.
    """

    #: The standard deviation at ``brightness``, if there is any noise. Noise that neighbours share
    #: has the level of the white noise that would be as hard to remove.
    level: Array
    #: The least plausible level, and whether it is likelier that there is no noise at all.
    low: Array
    is_exact: Array
    brightness: Array
    #: The variance's growth with the brightness, over the variance at ``brightness``.
    slope: Array
    #: An index in ``BLURS``, which is 0 for white noise.
    kind: Array
    #: Whether values that pile up at the bottom of the range were clipped there.
    clips_below: Array

    @classmethod
    def of_counts(cls, photon: float, *, mean: float, zero: float) -> "NoiseLaw":
        """Return the law of counts with a ``mean``, given what one photon adds to ``zero``."""
        level = np.sqrt(photon * (mean - zero))
        return cls(*map(np.asarray, (level, level, False, mean, 1 / (mean - zero), 0, False)))

    @classmethod
    def stack(cls, laws: Sequence[Sequence["NoiseLaw"]]) -> "NoiseLaw":
        """Join the laws of each channel of each image. One law may stand for all the channels."""
        width = max(map(len, laws))
        by_image = [zip(*list(row) * (width // len(row)), strict=True) for row in laws]
        return cls(*map(np.array, zip(*by_image, strict=True)))

    def take(self, index: Index | tuple[int, int]) -> "NoiseLaw":
        """Return the law of some of the images, or of one image's channel."""
        return NoiseLaw(*(field[index] for field in self))

    def scaled(self, factor: float) -> "NoiseLaw":
        """Return the law of the measurements times a factor."""
        return self._replace(
            level=self.level * factor,
            low=self.low * factor,
            brightness=self.brightness * factor,
            slope=self.slope / factor,
        )

    def at(self, brightness: float) -> "NoiseLaw":
        """Return the same law of one channel, written about another mean brightness."""
        line = np.maximum(1 + np.abs(self.slope) * (brightness - self.brightness), _LEAST_VARIANCE)
        factor = np.sqrt(line) ** np.sign(self.slope)
        return self._replace(
            level=self.level * factor,
            low=self.low * factor,
            brightness=np.asarray(brightness),
            slope=self.slope / line,
        )

    def variance(self, brightness: Array, least: float = _LEAST_VARIANCE) -> Array:
        """Return the variance at each ``brightness``, whose first axes are those of the fields.

        It is at least the share ``least`` of the variance at the mean brightness.
        """
        extra = (..., *[None] * (brightness.ndim - self.level.ndim))
        relative = relative_variance(self.slope[extra], brightness - self.brightness[extra])
        return np.asarray(self.level[extra] ** 2 * np.maximum(relative, least))
