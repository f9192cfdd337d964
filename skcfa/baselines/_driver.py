"""What the baselines share: checking their input, choosing its units, and batching."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from skcfa._estimators.parameters import COUNT, NON_NEGATIVE
from skcfa._inputs.complex_scenes import read_scenes
from skcfa._noise.model import NoiseModel
from skcfa._recovery.batch import Candidate, recover_batch
from skcfa._recovery.measurements import Measurements
from skcfa._recovery.solution import Solution
from skcfa._recovery.units import measurement_units
from skcfa._runtime.geometry import check_image_shape, to_rows
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.workers import Workers
from skcfa.sensing._base import Sensing
from skcfa.sensing._resolve import SensingLike, as_sensing
from skcfa.sensing._sensor import Sensor

RULES = {"max_iter": [COUNT], "tol": [NON_NEGATIVE]}
_BATCH_VALUES = 40_000
_SURVEYED = 16  # The number of images that the units are taken from.

#: ``method(data, sensor, scale)`` recovers images that have been divided by ``scale``.
Method: TypeAlias = Callable[[Array, Sensor, float], Array]


def read_problem(sensing: SensingLike, image_shape: ImageShape) -> tuple[Sensing, ImageShape]:
    """Check a sensing, and the shape of the images that it measures."""
    if isinstance(sensing, str):
        raise ValueError(f"sensing={sensing!r} is only a name. Pass a fitted estimator's sensing_.")
    shape = check_image_shape(() if image_shape is None else image_shape)
    assert shape is not None
    return as_sensing(sensing).for_shape(shape), shape


def run_baseline(
    method: Method,
    measurements: ArrayLike,
    sensing: SensingLike,
    image_shape: ImageShape,
    *,
    n_jobs: int | None,
    value_range: tuple[float, float] | None = None,
    real: bool = False,
) -> Array:
    """Recover images by a method, in units in which their peak is about 1.

    A tight ``value_range`` sets that peak. ``real`` rules out a complex scene, as a range does. The
    other arguments are the user's.
    """
    sensing, image_shape = read_problem(sensing, image_shape)
    scenes = read_scenes(measurements, sensing, image_shape, float if real or value_range else None)
    batch = scenes.batch
    sensing = scenes.sensing
    first = Measurements(batch.rows(slice(_SURVEYED)), sensing)
    units = measurement_units(first, value_range, scale_only=True)

    def solve(data: Array, sensor: Sensor, _: NoiseModel) -> Solution:
        return Solution.of(method(data, sensor, units.scale))

    def recover_part(rows: Array) -> Array:
        found = recover_batch(Measurements(rows, sensing, units), [Candidate(solve)], check=False)
        return to_rows(units.restore(found.images))

    workers = Workers(n_jobs)
    shape = batch.shapes[0]
    parts = workers.split(len(batch), max(_BATCH_VALUES // math.prod(shape), 1))
    images = np.empty((len(batch), *shape), batch.dtype)
    workers.gather(recover_part, parts, lambda part: (batch.rows(part),), out=images)
    return scenes.join_images(images)
