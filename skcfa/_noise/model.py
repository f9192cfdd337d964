"""The noise model: what is known of the noise, and the data terms that follow from it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import RandomState

from skcfa._noise.faults import Fault, find_faults
from skcfa._noise.level import (
    check_counts,
    count_variances,
    noise_map,
    photon_level,
    rounding_noise,
    shot_noise,
)
from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa.sensing._coherence import leaves_white_errors
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._subsets import LeavingOut

_MOST_WEIGHT = 100.0  # The weight of a measurement with no noise at all, over that of a quiet one.
_QUIET = 0.1  # The quantile of the noise levels that counts as quiet.
# A measurement is dropped if its noise is this many times a quiet one's, and this share of the
# typical measurement.
_NOISIER = 10.0
_DROWNED = 0.7


def typical_level(levels: Array) -> float:
    """Return the median of the standard deviations that are not zero."""
    return float(np.median(levels[levels > 0])) if levels.any() else 0.0


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """What is known about the noise in some measurements. The solvers estimate the rest."""

    #: The standard deviation of a measurement after weighting, or None if it is unknown.
    level: float | None = None
    #: If the measurements' noise differs, the factor on each that brings it to ``level``.
    weights: Array | None = None
    #: Whether the measurements are photon counts, whose variance is proportional to their mean.
    photons: bool = False
    #: A lower bound on an unknown level, such as the error of rounding.
    floor: float = 0.0
    #: For one image, the noise at each pixel over ``level``, of shape ``(1, channels, h, w)``.
    pixel_map: float | Array = 1.0

    @classmethod
    def from_levels(cls, levels: Array, measurements: Array | None = None) -> "NoiseModel":
        """Return the model for one standard deviation, or for one for each measurement.

        If one image's ``measurements`` are given, those that are drowned in their noise get a
        weight of zero. A solver would otherwise count them, and expect more detail than they hold.
        """
        level = typical_level(levels)
        if (levels == levels[0]).all():
            return cls(level)
        least = np.quantile(levels[levels > 0], _QUIET) / _MOST_WEIGHT
        if measurements is None:
            return cls(level, level / np.maximum(levels, least))
        trust = (least / np.maximum(levels, least)) ** 2
        size = np.sqrt(np.average(measurements**2, 0, trust))
        floored = np.maximum(levels, min(least, size / _MOST_WEIGHT / _NOISIER) or least)
        drowned = floored > max(_NOISIER * np.quantile(floored, _QUIET), _DROWNED * size)
        return cls(level, level / floored * ~drowned)

    def in_units(self, units: Units) -> "NoiseModel":
        """Return the model for the measurements of images in our units, as the solvers need it."""
        return self if self.level is None else replace(self, level=self.level / units.scale)

    def sigma(self, data: Array, sensor: Sensor) -> Array | None:
        """Return the noise's standard deviation in whitened ``data``, ``(n, 1)``, if known."""
        if self.level is None:
            return None
        return np.full((len(data), 1), self.level / sensor.gain, np.float32)

    def least_sigma(self, sensor: Sensor) -> float:
        """Return ``floor`` in the units of whitened data."""
        return float(self.floor / np.mean(sensor.gain))

    def sample(self, shape: tuple[int, ...], rng: RandomState) -> Array:
        """Draw Gaussian noise for rows of measurements, or zeros if the level is unknown."""
        weights = 1.0 if self.weights is None else self.weights
        return np.asarray((self.level or 0.0) / weights * rng.standard_normal(shape))

    def data_terms(
        self, rows: Array, data: Array, sensor: Sensor, span: float = np.inf
    ) -> Iterator["DataTerm"]:
        """Look for faults in a batch, and split it into groups that can be solved together.

        Parameters
        ----------
        rows : ndarray of shape (n, M)
            The user's measurements, divided by the scale of our units.
        data : ndarray of shape (n, M)
            The same, whitened by ``sensor``.
        sensor : Sensor
            The images' sensing.
        span : float
            The widest range that an image's pixels can have.
        """
        groups = [(data, sensor)] if sensor.shared else each_image(data, sensor)
        indices = np.split(np.arange(len(rows)), len(groups))
        for index, (group, whole) in zip(indices, groups, strict=True):
            values = rows[index, : group.shape[1]]
            floors = rounding_noise(values)
            if self.photons:
                known = shot_noise(values)
            else:
                known = np.maximum(floors[:, None], self.level or 0.0)
            faults = find_faults(group, whole, span=span, noise=known)
            # An image with faults or photon counts is solved alone, and the others together.
            keys = [
                (floor, i if self.photons or i in faults else -1) for i, floor in enumerate(floors)
            ]
            for floor, i in dict.fromkeys(keys):
                some = np.flatnonzero([key == (floor, i) for key in keys])
                fault = faults.get(i, Fault())
                if self.photons:
                    check_counts(np.delete(values[some], fault.indices, 1))
                yield DataTerm(
                    index=index[some],
                    rows=values[some],
                    all_data=group[some],
                    all_sensor=whole,
                    fault=fault,
                    noise=self if self.photons else replace(self, floor=float(floor)),
                )


@dataclass(frozen=True, eq=False)
class DataTerm:
    """The measurements of some images that share their sensing, their faults and their noise."""

    #: The images' places in their batch.
    index: Array
    #: As in ``NoiseModel.data_terms``, with nothing left out.
    rows: Array
    all_data: Array
    all_sensor: Sensor
    fault: Fault
    noise: NoiseModel

    @cached_property
    def sensor(self) -> Sensor:
        """The sensor that ignores the fault."""
        if not self.fault:
            return self.all_sensor
        return LeavingOut(self.all_sensor, self.fault.indices, self.fault.offset)

    @property
    def data(self) -> Array:
        """The whitened measurements, without the fault."""
        return self.sensor.keep(self.all_data) if self.fault else self.all_data

    def offset(self, image: Array) -> float:
        """Return the constant that one recovered image leaves unexplained, or its real part."""
        whole = self.all_sensor
        if not self.fault.offset or whole.offsets is None:
            return 0.0
        residual = whole.restore(self.all_data - whole.forward(image))
        constants = np.delete(whole.offsets, self.fault.indices, axis=1)
        residual = np.delete(residual, self.fault.indices, axis=1)
        return float(np.linalg.lstsq(constants.T, residual.T, rcond=None)[0][0, 0])

    def refined_noise(self, recover: Callable[[NoiseModel], tuple[Array, Array]]) -> NoiseModel:
        """Return the noise model to solve with. For photon counts, that takes trial recoveries.

        Given a noise model, ``recover`` returns the images and the noise that it found in ``data``.
        """
        if not self.noise.photons:
            return self.noise
        _, sigma = recover(self.noise)
        found = float(sigma[0, 0] * np.mean(self.sensor.gain))
        level = photon_level(np.delete(self.rows, self.fault.indices, 1), found)
        noise = replace(self.noise, level=level)
        if leaves_white_errors(self.sensor):  # Every pixel then gets the same mix of the noise.
            return noise
        images, _ = recover(noise)
        whole = self.all_sensor
        expected = self.rows + whole.restore(whole.forward(blur(images, 1.0)) - self.all_data)
        return replace(noise, pixel_map=noise_map(count_variances(expected), whole))
