"""The noise model: all that lies between ``A x`` and the measurements.

::

    y = clip(A x + offset + noise),    variance = read² + gain · (A x),  for each channel

Neighbouring pixels may share their noise, and a few measurements may be faulty. The user's
``noise`` fixes some of this. ``fit`` estimates the rest from a set, and ``estimate_noise`` from
each image.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import RandomState

from skcfa._noise.converter import expected_excess, rounding_noise, steps
from skcfa._noise.faults import Fault
from skcfa._noise.law import NoiseLaw
from skcfa._runtime.geometry import blur, image_mean
from skcfa._runtime.types import Array, Index
from skcfa._runtime.units import Units
from skcfa.sensing._base import Sensing
from skcfa.sensing._sensor import Sensor

_MOST_WEIGHT = 100.0  # The weight of a measurement with no noise at all, over that of a quiet one.
_QUIET = 0.1  # The quantile of the noise levels that counts as quiet.
# A measurement is dropped if its noise is this many times a quiet one's, and this share of the
# typical measurement.
_NOISIER = 10.0
_DROWNED = 0.7


def typical_level(levels: Array) -> float:
    """Return the median of the standard deviations that are not zero."""
    return float(np.median(levels[levels > 0])) if levels.any() else 0.0


def root_mean_square(by_channel: Array) -> Array:
    """Combine the levels of each image's channels, ``(n, channels)``, into ``(n, 1)``."""
    return np.asarray(np.sqrt(np.mean(by_channel**2, axis=1, keepdims=True)))


def _weights(levels: Array, measurements: Array | None) -> Array | None:
    """Return the factors that bring standard deviations to their typical level.

    If one image's ``measurements`` are given, those that are drowned in their noise get a weight of
    zero. A solver would otherwise count them, and expect more detail than they hold.
    """
    if np.allclose(levels, levels[0], rtol=1e-6, atol=0):
        return None
    least = np.quantile(levels[levels > 0], _QUIET) / _MOST_WEIGHT
    if measurements is None:
        return np.asarray(typical_level(levels) / np.maximum(levels, least))
    trust = (least / np.maximum(levels, least)) ** 2
    size = np.sqrt(np.average(measurements**2, 0, trust))
    floored = np.maximum(levels, min(least, size / _MOST_WEIGHT / _NOISIER) or least)
    drowned = floored > max(_NOISIER * np.quantile(floored, _QUIET), _DROWNED * size)
    return np.asarray(typical_level(levels) / floored * ~drowned)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """What is known about the noise in some measurements."""

    # What the user stated.

    #: The standard deviation of a measurement after weighting: ``(channels,)``, or ``(1,)`` for
    #: them all. None if it is unknown.
    levels: Array | None = None
    #: If the noise differs within a channel, the factor on each measurement that evens it out.
    weights: Array | None = None
    #: Whether the measurements are photon counts, whose variance grows with their mean.
    photons: bool = False

    # What ``fit`` found in a set of measurements, in our units.

    usual_law: NoiseLaw | None = None
    usual_fault: Fault = field(default_factory=Fault)

    # What ``estimate_noise`` found, with a row for each image, in our units.

    law: NoiseLaw | None = None
    #: ``(n, 1)``: the standard deviation of the rounding error.
    rounding: Array | None = None
    #: ``(n, M)``: 0 for most of the user's measurements. One that was clipped has its noise over
    #: the image's level, with a positive sign at the upper limit and a negative one at the lower.
    clipped: Array | None = None

    @classmethod
    def from_levels(
        cls, levels: Array, sensing: Sensing, measurements: Array | None = None
    ) -> "NoiseModel":
        """Return the model for one standard deviation, or for one for each measurement.

        ``measurements`` are those of one image, if the model is for it alone.
        """
        channels = sensing.channel_of_each_measurement() if np.ptp(levels) else None
        if channels is None:
            return cls(np.array([typical_level(levels)]), _weights(levels, measurements))
        n_channels = sensing.planar_shape[0]
        typical = np.array([typical_level(levels[channels[0] == c]) for c in range(n_channels)])
        sizes = typical[channels[0]]
        relative = np.divide(levels, sizes, out=np.ones_like(levels), where=sizes > 0)
        if measurements is not None:
            measurements = measurements / np.where(sizes > 0, sizes, np.inf)
        return cls(typical, _weights(relative, measurements))

    def in_units(self, units: Units) -> "NoiseModel":
        """Return the model for the measurements of images in our units, as the solvers need it."""
        if self.levels is None:
            return self
        return replace(self, levels=self.levels / (units.scale * np.ravel(units.gains)))

    def take(self, index: Index) -> "NoiseModel":
        """Return the model of some of the images."""
        return replace(
            self,
            law=self.law and self.law.take(index),
            rounding=None if self.rounding is None else self.rounding[index],
            clipped=None if self.clipped is None else self.clipped[index],
        )

    def sample(self, sensing: Sensing, n_images: int, rng: RandomState) -> Array:
        """Draw Gaussian noise for rows of measurements, or zeros if the level is unknown."""
        levels = np.zeros(1) if self.levels is None else self.levels
        if len(levels) > 1:
            levels = levels[sensing.channel_of_each_measurement()]
        weights = 1.0 if self.weights is None else self.weights
        return np.asarray(levels / weights * rng.standard_normal((n_images, sensing.n_values)))

    def least_levels(self, rows: Array) -> Array:
        """Return the noise that each of some measurements has for certain, ``(n, 1 or M)``."""
        if self.photons:  # A step is at most one photon.
            return np.asarray(np.sqrt(steps(rows)[0][:, None] * np.maximum(rows, 0)))
        stated = 0.0 if self.levels is None else self.levels.max()
        return np.maximum(rounding_noise(rows)[:, None], stated)

    # What the solvers ask.

    def stated_sigma(self, data: Array, sensor: Sensor) -> Array | None:
        """Return each channel's noise in whitened ``data``, ``(n, channels or 1)``, if stated."""
        if self.levels is None:
            return None
        return np.asarray(np.tile(self.levels, (len(data), 1)) / sensor.gain, np.float32)

    def white_levels(self) -> Array | None:
        """Return ``levels``, or those that ``fit`` found if that noise is white and even."""
        law = self.usual_law
        if np.any(self.is_clipped):
            return None
        if self.levels is not None or law is None:
            return self.levels
        return None if law.slope.any() or law.kind.any() else (law.level * ~law.is_exact)[0]

    def plausible_sigma(self, data: Array, sensor: Sensor) -> tuple[Array, Array]:
        """Return the least plausible noise in whitened ``data``, and the likeliest.

        Each is ``(n, 1)``, and is the root mean square over the channels.
        """
        stated = self.stated_sigma(data, sensor)
        if stated is not None:
            return root_mean_square(stated), root_mean_square(stated)
        assert self.law
        floor = 0.0 if self.rounding is None else self.rounding
        low, likeliest = (
            (np.maximum(root_mean_square(levels), floor) / sensor.gain).astype(np.float32)
            for levels in (self.law.low, self.law.level)
        )
        return low, likeliest

    def pixel_variances(self, data: Array, sensor: Sensor) -> Array:
        """Return the noise's variance at each pixel, as a multiple of the image's overall variance.

        If the noise depends on brightness, the brightness is read from the whitened ``data``.
        The result has four axes, which broadcast to the images.
        """
        if self.levels is not None:
            squares = self.levels[None, :, None, None] ** 2 + 1e-30
            return np.asarray(squares / image_mean(squares), np.float32)
        assert self.law
        brightness = self.law.brightness[..., None, None]
        if self.law.slope.any() and not sensor.ignores_offset:
            brightness = brightness + _local_excess(data, brightness, sensor)
        variances = self.law.variance(brightness) + 1e-30
        overall = root_mean_square(self.law.level)[..., None, None] ** 2 + 1e-30
        return np.asarray(variances / overall, np.float32)

    @property
    def is_clipped(self) -> Array | bool:
        """Whether each image has measurements that were clipped."""
        return self.clipped is not None and np.any(self.clipped, axis=1)

    def unclipped(self, data: Array, sensor: Sensor, images: Array, sigma: Array) -> Array:
        """Return whitened ``data`` with each clipped value replaced by its expectation.

        That is the expectation step for censored data, given estimates of the ``images`` and the
        noise's ``sigma``. A clipped value then pulls an estimate only towards its limit.
        """
        if self.clipped is None or not self.clipped.any():
            return data
        where = np.nonzero(self.clipped)
        sides = np.sign(self.clipped[where])
        beyond = sensor.restore(sensor.forward(images) - data)
        levels = (sigma * sensor.gain)[where[0], 0] * np.abs(self.clipped[where])
        excess = np.zeros_like(beyond)
        excess[where] = sides * expected_excess(sides * beyond[where], levels)
        return np.asarray(data + sensor.prepare(excess))


def _local_excess(data: Array, level: Array, sensor: Sensor) -> Array:
    """Return by how much the measurements that see each pixel exceed a ``level``, on average."""
    width = max(1 / np.sqrt(sensor.csr), 1.5)  # This bridges the gaps in a mask.

    def count_light() -> Array:
        ones = np.ones_like(sensor.restore(sensor.flat_response()))
        return blur(sensor.adjoint(sensor.prepare(ones)), width)

    even = sensor.memo.get("even light", count_light)
    seen = blur(sensor.adjoint(data), width)
    return np.asarray((seen - level * even) / (np.abs(even) + 1e-3 * np.abs(even).max() + 1e-30))
