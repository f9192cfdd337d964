"""Kinds of sensing that format 2 treated apart. P is the projection on the rows."""

import math

import numpy as np
from scipy import fft

from skcfa._runtime.types import Array
from skcfa.sensing._coherence import coherence
from skcfa.sensing._sensor import Sensor


def _probe(sensor: Sensor) -> tuple[bool, bool]:
    def project(images: Array) -> Array:
        return sensor.back_project(sensor.forward(images.astype(np.float32)))

    rate, (_, h, w) = coherence(sensor).rate, sensor.shape
    count = min(-(-30_000 // math.prod(sensor.shape)), 64)
    signs = np.random.RandomState(0).choice([-1.0, 1.0], (2, count, *sensor.shape))
    uneven = np.mean(np.prod([z * project(z) - rate for z in signs], axis=0))
    finest = np.outer(np.arange(h) >= 0.7 * (h - 1), np.arange(w) >= 0.7 * (w - 1))
    grain = fft.idctn(finest * signs[0], axes=(2, 3))
    coarse = np.mean(project(grain) ** 2) < 0.2 * rate.mean() * np.mean(grain**2)
    pointwise = uneven > 0.8 * np.mean(rate * (1 - rate)) > 1e-3
    return bool(pointwise), bool(coarse and rate.mean() < 0.5 and sensor.part_size >= h * w)


def is_pointwise(sensor: Sensor) -> bool:
    """Tell whether P keeps some pixels whole and drops the others."""
    return sensor.memo.get("kinds", lambda: _probe(sensor))[0]


def is_coarse(sensor: Sensor) -> bool:
    """Tell whether P spans the image and misses its finest detail, as low frequencies do."""
    return sensor.memo.get("kinds", lambda: _probe(sensor))[1]
