"""What the baselines share: checking, scaling and batching."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from skcfa._estimators.parameters import COUNT, NON_NEGATIVE
from skcfa._estimators.scenes import read_scenes
from skcfa._priors.stationary import Stationary
from skcfa._runtime.geometry import check_image_shape, to_rows
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._dispatch import Sensing
from skcfa.sensing._resolve import read_sensing
from skcfa.sensing._sensor import Sensor

RULES = {"max_iter": [COUNT], "tol": [NON_NEGATIVE]}
_BATCH_VALUES = 40_000
_LOOSE = 3.0  # A bound that is this many times the first estimates tells nothing of their size.


def read_camera(sensing: Sensing, image_shape: tuple[int, ...] | None) -> Camera:
    """Check a sensing, and the shape that it measures."""
    if isinstance(sensing, str):
        raise ValueError(f"sensing={sensing!r} is only a name. Pass a fitted estimator's sensing_.")
    shape = check_image_shape(() if image_shape is None else image_shape)
    assert shape is not None
    camera = Camera(read_sensing(sensing), shape)
    camera.count(shape)
    return camera


def run_baseline(
    method: Callable[[Array, Sensor, float], Array],
    measurements: ArrayLike,
    camera: Camera,
    n_jobs: int | None,
    scale: float | None = None,
    real: bool = False,
) -> Array:
    """Run ``method(data, sensor, scale)`` on batches, in units where the peak is about 1.

    ``scale`` is what the peak is said to be, and ``real`` rules out a complex scene.
    """
    scenes = read_scenes(measurements, camera, float if real else None)
    samples, camera, shape = scenes.samples, scenes.camera, scenes.camera.image_shape
    unit = samples.peak or 1.0
    estimate = Stationary().estimate(*camera.observe(samples.rows(slice(16)) / unit, shape))
    peak = unit * (float(np.quantile(np.abs(estimate), 0.999)) or 1.0)
    size = scale if scale and scale < _LOOSE * peak else peak

    def solve(rows: Array) -> Array:
        data, sensor = camera.observe(rows / size, shape)
        return to_rows(method(data, sensor, size)) * np.float64(size)

    workers = Workers(n_jobs)
    batches = workers.split(len(samples), max(_BATCH_VALUES // math.prod(shape), 1))
    out = np.empty((len(samples), *shape), samples.dtype)
    workers.gather(solve, batches, lambda batch: (samples.rows(batch),), out=out)
    return scenes.images(out)
