"""The measurements that a fit in situ learns from, and the units that they imply."""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np
from numpy.random import RandomState

from skcfa._model.batches import Dataset
from skcfa._model.compressive import CompressiveModel
from skcfa._model.validation import ValidationSet
from skcfa._priors.stationary import Stationary
from skcfa._recovery.outliers import find_outliers, may_hold_outliers
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._per_image import each_image
from skcfa.sensing._resolve import PerImage
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._subsets import WithoutReadings

_VALIDATED_PIXELS, _MOST_VALIDATED = 130_000, 256
_PEDESTAL = 1.0  # Spans between the first estimates and zero. Those are narrower than the images.
_BURST = 5


def _without_outliers(rows: Array, camera: Camera, sensing: PerImage) -> Array:
    """Replace outliers by what the others predict, and cut bursts down to the usual size."""
    sizes = np.abs(rows).max(axis=1, keepdims=True) + 1e-300
    data, sensor = camera.observe(rows / sizes, camera.image_shape, sensing)
    rows = rows.copy()
    for i, (y, one) in enumerate(each_image(data, sensor)):
        if may_hold_outliers(y, one)[0] and len(readings := find_outliers(y, one, np.inf)):
            rest = WithoutReadings(one, readings)
            predicted = one.restore(one.forward(Stationary().estimate(rest.keep(y), rest)))
            rows[i, readings] = sizes[i] * predicted[0, readings]
    norms = np.linalg.norm(rows / sizes.max(), axis=1, keepdims=True) + 1e-300
    usual = np.quantile(norms, 0.9, method="lower")
    return np.asarray(
        np.where((norms > _BURST * usual) & (len(rows) > 4), rows * (usual / norms), rows)
    )


def _take(dataset: Dataset, camera: Camera, units: Units) -> tuple[Array, Sensor, float]:
    """Return the measurements of some images of the camera's size, their sensor, and their unit."""
    (rows, _, sensing, measured), shape = dataset.batch(slice(0, None)), camera.image_shape
    rows = rows if measured else camera.measure(rows, shape, sensing)
    rows = _without_outliers(camera.normalize(rows, units, shape, sensing), camera, sensing)
    unit = float(np.abs(rows).max()) or 1.0
    data, sensor = camera.observe(rows / unit, shape, sensing)
    size = float(np.sqrt(np.mean(data.astype(np.float64) ** 2))) or 1.0
    return data / np.float32(size), sensor, unit * size


class MeasuredImages:
    """The images of one call, in a random order. Of the first few, some measurements are held out.

    The others are read only when they are needed, so memory does not grow with their number.
    """

    def __init__(self, dataset: Dataset, camera: Camera, rng: RandomState) -> None:
        samples, self.shape = dataset.samples, planar_shape(camera.image_shape)
        usable = np.arange(len(samples))
        if samples.ragged and not dataset.measured:  # One sensor serves one size.
            usable = np.flatnonzero([other == camera.image_shape for other in samples.shapes])
        self._dataset, self._camera, self._order = dataset, camera, rng.permutation(usable)
        count = np.clip(_VALIDATED_PIXELS // math.prod(self.shape[1:]), 1, _MOST_VALIDATED)
        self._validated = self._order[:count]

    def __len__(self) -> int:
        return len(self._order)

    def choose_units(self, given: tuple[float, float] | None) -> Units:
        """Return the units that the measurements imply, with any range that was ``given``."""
        some = self._dataset.subset(self._validated)

        def estimate(offset: float) -> Array:
            data, sensor, unit = _take(some, self._camera, Units(offset=offset))
            return Stationary().estimate(data, sensor) * np.float64(unit)

        low, high = np.quantile(images := estimate(0.0), [0.001, 0.999])
        offset = float(np.clip(0, low, high))
        if abs(offset) > _PEDESTAL * (high - low) > 1e-5 * abs(offset):
            offset = float(np.clip(0, *given)) if given and np.clip(0, *given) else offset
            images = estimate(offset)
        else:
            offset = 0.0
        peak = float(np.quantile(np.abs(images), 0.999))
        limit = max(abs(end - offset) for end in given or [np.inf])
        if peak > 4 * limit:
            raise ValueError(
                f"The measurements imply pixels of about {offset + peak:.3g}, far outside "
                f"value_range={given}. Give it in the units that the sensing implies."
            )
        return Units(limit if limit < 3 * (peak or 1.0) else peak or 1.0, offset)

    def _read(self, index: Array, units: Units) -> tuple[Array, Sensor]:
        data, sensor, unit = _take(self._dataset.subset(index), self._camera, units)
        return data * unit, sensor

    def validation_set(self, units: Units, workers: Workers) -> ValidationSet:
        """Return the first few images."""
        return ValidationSet(*self._read(self._validated, units), None, workers)

    def others(self, units: Units, rng: RandomState) -> tuple[Array, Sensor] | None:
        """Return the measurements of some images outside the validation set, if there are any."""
        count = len(self._validated)
        chosen = rng.permutation(self._order[count:])[:count]
        return self._read(chosen, units) if len(chosen) else None

    def cohorts(
        self, first: tuple[Array, Sensor], units: Units, pixels: float, rng: RandomState
    ) -> Iterator[tuple[Array, Sensor]]:
        """Yield the measurements of about so many ``pixels`` at a time, without end.

        ``first`` stands for the validation set's images, and holds nothing that is held out.
        """
        size, (data, sensor) = max(round(pixels / math.prod(self.shape[1:])), 1), first
        groups = np.split(np.arange(len(self)), [len(data)])
        while True:
            parts = (
                np.array_split(rng.permutation(g), -(-len(g) // size)) for g in groups if g.size
            )
            cohorts = list(chain(*parts))
            for some in (cohorts[i] for i in rng.permutation(len(cohorts))):
                if some[0] < len(data):
                    yield data[some], sensor.take(some)
                else:
                    yield self._read(self._order[some], units)


def peak_of(dataset: Dataset, model: CompressiveModel) -> float:
    """Return about the peak of some images, or of those that were measured, above any pedestal."""
    samples, offset = dataset.samples, model.units.offset
    if dataset.measured:
        camera = model.camera
        rows, shape, sensing, _ = dataset.batch(slice(0, 16))
        unit = samples.peak or 1.0
        estimate = Stationary().estimate(*camera.observe(rows / unit, shape, sensing))
        low, high = np.quantile(estimate, [0.001, 0.999]) * unit
    else:
        low, high = samples.low, samples.high
    return float(high - low if np.any(offset) else max(-low, high)) or 1.0
