"""What the baselines share: checking, scaling and batching."""

import math
import uuid
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils._param_validation import Interval

from skcfa._base import COUNT
from skcfa._geometry import check_image_shape, to_rows
from skcfa._inputs import read_measurements
from skcfa._learning.in_situ import guess_peak
from skcfa._parallel import Workers
from skcfa._typing import Array
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import count_measurements, read_sensing
from skcfa.sensing._sensor import Sensor

NON_NEGATIVE = Interval(Real, 0, np.inf, closed="left")
RULES = {"max_iter": [COUNT], "tol": [NON_NEGATIVE]}
_BATCH_VALUES = 40_000


def read_camera(sensing: Any, image_shape: Any) -> Camera:
    """Check a sensing, and the shape that it measures."""
    if isinstance(sensing, str):
        raise ValueError(f"sensing={sensing!r} is only a name. Pass a fitted estimator's sensing_.")
    shape = check_image_shape(() if image_shape is None else image_shape)
    assert shape is not None
    camera = Camera(uuid.uuid4().hex, read_sensing(sensing), shape)
    count_measurements(camera.sensing, shape)
    return camera


def recover(
    method: Callable[[Array, Sensor, float], Array],
    measurements: Any,
    camera: Camera,
    n_jobs: int | None,
    scale: float | None = None,
) -> Array:
    """Run ``method(data, sensor, scale)`` on batches, in units where the peak is about 1."""
    shape = camera.image_shape
    samples = read_measurements(measurements, count_measurements(camera.sensing, shape), "sensing")
    if scale is None or not math.isfinite(scale):
        unit = samples.peak or 1.0
        scale = unit * guess_peak(
            *camera.observe(samples.rows(slice(16)) / unit, shape, None, True)
        )

    def solve(rows: Array) -> Array:
        data, sensor = camera.observe(rows / scale, shape, None, measured=True)
        return to_rows(method(data, sensor, scale)) * np.float64(scale)

    workers = Workers(n_jobs)
    batches = workers.split(len(samples), max(_BATCH_VALUES // math.prod(shape), 1))
    out = np.empty((len(samples), *shape), samples.dtype)
    return workers.gather(solve, batches, lambda batch: (samples.rows(batch),), out=out)
