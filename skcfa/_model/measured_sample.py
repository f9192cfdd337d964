"""The measurements that a fit in situ learns from, and the units that they imply."""

import math

import numpy as np
from numpy.random import RandomState

from skcfa._model.batches import Dataset
from skcfa._model.compressive import CompressiveModel
from skcfa._priors.stationary import Stationary
from skcfa._recovery.outliers import find_outliers, may_hold_outliers
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa.sensing._camera import Camera
from skcfa.sensing._per_image import each_image
from skcfa.sensing._resolve import PerImage
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._subsets import WithoutReadings

MOST_PIXELS = 200_000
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


def take_measurements(
    dataset: Dataset, camera: Camera, units: Units, rng: RandomState, pixels: int = MOST_PIXELS
) -> tuple[Array, Sensor, float]:
    """Return the measurements of as many images as learning needs, their sensor, and their unit."""
    samples, shape = dataset.samples, camera.image_shape
    usable = np.arange(len(samples))
    if samples.ragged:  # One sensor serves one size.
        usable = np.flatnonzero([other == shape for other in samples.shapes])
    chosen = rng.permutation(usable)[
        : int(np.clip(pixels // math.prod(shape[:2]), 1, 256 * pixels // MOST_PIXELS))
    ]
    rows, _, sensing, measured = dataset.subset(chosen).batch(slice(0, None))
    rows = rows if measured else camera.measure(rows, shape, sensing)
    rows = camera.normalize(rows, units, shape, sensing)
    rows = _without_outliers(rows, camera, sensing)
    unit = float(np.abs(rows).max()) or 1.0
    data, sensor = camera.observe(rows / unit, shape, sensing)
    size = float(np.sqrt(np.mean(data.astype(np.float64) ** 2))) or 1.0
    return data / np.float32(size), sensor, unit * size


def guess_peak(data: Array, sensor: Sensor) -> float:
    """Return about the greatest magnitude of the measured images."""
    return float(np.quantile(np.abs(Stationary().estimate(data, sensor)), 0.999)) or 1.0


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
