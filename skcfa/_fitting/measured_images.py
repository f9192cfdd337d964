"""The measurements that a fit in situ learns from, read a few images at a time."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from skcfa._inputs.batch import Batch
from skcfa._noise.estimate import fault_of_set
from skcfa._noise.faults import Fault
from skcfa._noise.law import NoiseLaw
from skcfa._noise.model import NoiseModel
from skcfa._recovery.measurements import Measurements
from skcfa._recovery.solution import Problem
from skcfa._recovery.units import measurement_units
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.units import Units
from skcfa.sensing._base import Sensing
from skcfa.sensing._sensor import Sensor

_VALIDATED_PIXELS = 130_000
_MOST_VALIDATED = 256
_SURVEYED_VALUES = 2**22  # A fault is sought in the mean of up to this many values.
_BURST = 5  # An image whose measurements are this many times the usual size is scaled down.


def _tidy(measurements: Measurements) -> tuple[Array, Sensor]:
    """Whiten measurements, repair their faults, and scale any bursts down to the usual size."""
    data, sensor = measurements.repaired()
    norms = np.linalg.norm(data.astype(np.float64), axis=1, keepdims=True) + 1e-300
    usual = np.quantile(norms, 0.9, method="lower")
    bursts = (norms > _BURST * usual) & (len(data) > 4)
    return np.asarray(data * np.where(bursts, usual / norms, 1), np.float32), sensor


class MeasuredImages:
    """The images of a batch in a random order, known only by their whitened measurements.

    The first few are for validation. The others are read only when they are needed, so that memory
    does not grow with their number.

    Parameters
    ----------
    batch : Batch
        Measurements, or images that are measured as they are read.
    sensing : Sensing
        The sensing of the whole batch.
    image_shape : tuple of int
        Images of any other shape are skipped, because one sensing serves one size.
    noise : NoiseModel
        What is known of the noise so far.
    rng : RandomState
        Draws the order.
    """

    def __init__(
        self,
        batch: Batch,
        sensing: Sensing,
        image_shape: ImageShape,
        noise: NoiseModel,
        rng: RandomState,
    ) -> None:
        self.sensing = sensing
        self._batch = batch
        self.noise = noise
        self._pixels = math.prod(planar_shape(image_shape)[1:])
        usable = np.arange(len(batch))
        if batch.ragged:
            usable = np.flatnonzero([shape == image_shape for shape in batch.shapes])
        self._order = rng.permutation(usable)
        count = np.clip(_VALIDATED_PIXELS // self._pixels, 1, _MOST_VALIDATED)
        self._validated = self._order[:count]

    def __len__(self) -> int:
        return len(self._order)

    def _measurements(self, index: Array, units: Units) -> Measurements:
        sensing = self.sensing.take(index)
        rows = self._batch.rows(index)
        rows = rows if self._batch.measured else sensing.measure(rows)
        return Measurements(rows, sensing, units, self.noise)

    def units(self, value_range: tuple[float, float] | None) -> Units:
        """Return the units that the first images imply, given any range that the user stated."""
        measurements = self._measurements(self._validated, Units())
        return measurement_units(measurements, value_range, whiten=_tidy)

    def find_fault(self) -> Fault:
        """Add to ``noise`` the fault that all the measurements share, and return it."""
        count = max(_SURVEYED_VALUES // self.sensing.n_values, len(self._validated))
        measurements = self._measurements(np.sort(self._order[:count]), Units())
        fault = self.noise.usual_fault
        if self._batch.measured and not self._batch.sensing:
            units = Units(float(np.abs(measurements.rows).max()) or 1.0)
            data, sensor = replace(measurements, units=units).whiten()
            fault |= fault_of_set(measurements.values / units.scale, data, sensor)
        self.noise = replace(self.noise, usual_fault=fault)
        return fault

    def find_law(self, units: Units) -> NoiseLaw | None:
        """Add to ``noise`` the law that all the measurements follow, and return it."""
        measurements = self._measurements(self._validated, units)
        law = measurements.law_of_set(*_tidy(measurements))
        self.noise = replace(self.noise, usual_law=law)
        return law

    def _problem(self, index: Array, units: Units) -> Problem:
        measurements = self._measurements(index, units)
        data, sensor = _tidy(measurements)
        return data, sensor, measurements.estimate_noise(data, sensor)

    def first(self, units: Units) -> Problem:
        """Return the problem of recovering the images for validation."""
        return self._problem(self._validated, units)

    def others(self, units: Units, rng: RandomState) -> Problem | None:
        """Return that of as many other images, if there are any."""
        count = len(self._validated)
        chosen = rng.permutation(self._order[count:])[:count]
        return self._problem(chosen, units) if len(chosen) else None

    def cohorts(
        self, first: tuple[Array, Sensor], units: Units, pixels: float, rng: RandomState
    ) -> Iterator[tuple[Array, Sensor]]:
        """Yield the data and the sensor of about ``pixels`` pixels at a time, without end.

        ``first`` takes the place of the images for validation, and must hold nothing that is held
        out.
        """
        size = max(round(pixels / self._pixels), 1)
        data, sensor = first
        groups = [group for group in np.split(np.arange(len(self)), [len(data)]) if group.size]
        while True:
            cohorts = [
                cohort
                for group in groups
                for cohort in np.array_split(rng.permutation(group), -(-len(group) // size))
            ]
            for i in rng.permutation(len(cohorts)):
                cohort = cohorts[i]
                if cohort[0] < len(data):
                    yield data[cohort], sensor.take(cohort)
                else:
                    yield _tidy(self._measurements(self._order[cohort], units))
