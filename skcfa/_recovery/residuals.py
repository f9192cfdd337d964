"""What is left of the measurements once smooth images, or any images, have explained their part."""

import numpy as np

from skcfa._priors.stationary import smooth
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa.sensing._krylov import conjugate_gradients
from skcfa.sensing._sensor import Sensor

_PROBED_VALUES = 8000
_FEWEST_IGNORED = 24
_CORNER = 0.06  # Cycles per pixel, at which the power is 1. A lower one is slower to solve for.


def smooth_gram(data: Array, sensor: Sensor, corner: float = _CORNER) -> Array:
    """Return ``A C Aᵀ data``, for a C whose spectrum falls as 1/f past a ``corner``."""
    return sensor.forward((_CORNER / corner) ** 2 * smooth(sensor.adjoint(data), corner, 1))


def innovation(data: Array, sensor: Sensor, ridge: float = 0.05, steps: int = 12) -> Array:
    """Return ``(A C Aᵀ + ridge)⁻¹ data``: in each entry, what the others fail to predict of it."""
    return conjugate_gradients(lambda q: smooth_gram(q, sensor) + ridge * q, data, steps, 1e-2)


def white_noise(sensor: Sensor) -> Array:
    """Return some rows of it."""
    count = min(-(-_PROBED_VALUES // sensor.n_measurements), 32)
    noise = np.random.RandomState(0).standard_normal((count, sensor.n_measurements))
    return sensor.keep(noise.astype(np.float32))


def ignored_part(data: Array, sensor: Sensor) -> Array:
    """Return the part of the measurements in the directions that A all but ignores."""
    return data - sensor.forward(sensor.adjoint(sensor.dual(data, 0.0, thorough=True)))


def ignored_directions(sensor: Sensor) -> float:
    """Return the number of directions that hold only noise, or 0 if they are too few to tell by."""

    def count() -> float:
        left = ignored_part(white_noise(sensor), sensor)
        return float(row_dot(left, left).mean())

    found = sensor.memo.get("ignored directions", count)
    return found if found >= _FEWEST_IGNORED else 0.0
