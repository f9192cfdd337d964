"""Recovery from photon counts: twice, the second time with each reading weighted by the first."""

from dataclasses import replace

import numpy as np

from skcfa._model.checks import Checks
from skcfa._model.recovery import Recovery
from skcfa._noise.poisson import check_counts, estimate_gain, variances
from skcfa._runtime.types import Array
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._weighted import Weighted


def _recover_one(
    recovery: Recovery, checks: Checks, counts: Array, data: Array, sensor: Sensor
) -> tuple[Array, Array]:
    check_counts(counts.min(), counts.max())
    readings, mean = sensor.restore(data), float(variances(counts).mean())
    level = float(np.sqrt(estimate_gain(counts, data, sensor, mean) * mean))
    first = (recovery.with_noise(level) or recovery)(data, sensor).images
    spread = variances(sensor.restore(sensor.forward(first)) + counts - readings)
    even = Weighted(sensor, np.sqrt(mean / spread))
    data = even.prepare(readings)
    level = float(np.sqrt(estimate_gain(counts, data, even, mean) * mean))
    return replace(checks, noise=level).recover(recovery.with_noise(level) or recovery, data, even)


def recover_counts(
    recovery: Recovery, checks: Checks, counts: Array, data: Array, sensor: Sensor
) -> tuple[Array, Array]:
    """Return images and verdicts. ``counts`` are the readings at our scale, with any pedestal."""
    pairs = [
        _recover_one(recovery, checks, counts[i : i + 1], *one)
        for i, one in enumerate(each_image(data, sensor))
    ]
    return np.concatenate([x for x, _ in pairs]), np.concatenate([v for _, v in pairs])
