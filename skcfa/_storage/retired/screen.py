"""A few numbers, which cost next to nothing, that tell a recovery that deserves a closer look."""

import math
from dataclasses import dataclass

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._kernels.matrix import Matrix
from skcfa._priors.stationary import Stationary
from skcfa._priors.total_variation import TotalVariation
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._storage.retired.rescaled import Typical
from skcfa._storage.retired.sensings import is_pointwise
from skcfa.sensing._sensor import Sensor

# The factors on the limits past which a symptom is grave.
_GRAVE = np.array([1, 1, 3, 1, 1.2, 1.5, 1.6, 1.6, 1.4])
_EDGE = 0.01  # A difference of neighbours, as a share of the range.
_SMALL_MATRIX, _SMALL_IMAGE = 2**19, 100**2


def _smoothest(data: Array, sensor: Sensor) -> Array:
    """Return smooth images that explain the data: for small ones, by a matrix that is kept."""
    count = sensor.n_measurements
    if not sensor.shared or count * math.prod(sensor.shape) > _SMALL_MATRIX:
        return Stationary().estimate(data, sensor)

    def build() -> Matrix:
        impulses = np.eye(count, dtype=np.float32)
        return Matrix(Stationary().estimate(impulses, sensor).reshape(count, -1))

    return sensor.memo.get("smoothest", build)(data).reshape(-1, *sensor.shape)


def _symptoms(data: Array, sensor: Sensor, solution: Solution, level: float) -> Array:
    """Return, for each image, numbers that are large if it is unlike the training images.

    They are the size of its measurements and the inverse, their relative misfit, the dual's size,
    how much rougher the recovery is than the measurements demand, its grain, and the inverses of
    its greatest and its typical distance from the training images' ``level``; last, how hard the
    measurements pull on that level.
    """

    def norm(values: Array) -> Array:
        return np.sqrt(row_dot(values, values).astype(np.float64)) + 1e-20

    images, whole = solution.images, norm(data)
    size = whole / np.sqrt(sensor.csr * images[0].size)
    misfit = norm(data - sensor.forward(images)) / whole
    variation, distances = TotalVariation(), np.abs(images - level).reshape(len(images), -1)
    slopes = variation.forward(images)
    found = norm(slopes.swapaxes(0, 1))
    needed = norm(variation.forward(_smoothest(data, sensor)).swapaxes(0, 1))
    grain = (norm(variation.adjoint(slopes)) / found) ** 2
    peak = distances.max(axis=1, keepdims=True) + 1e-20
    faintness = distances.sum(axis=1, keepdims=True) / norm(distances) ** 2
    dual_norm, lift = solution.errors[:, :1], np.abs(solution.errors[:, 1:]) / sensor.csr**0.5
    return np.hstack(
        [size, 1 / size, misfit, dual_norm, found / needed, grain, 1 / peak, faintness, lift]
    )


def may_be_aliased(sensor: Sensor) -> bool:
    """Tell a few scattered pixels. Fine texture can fill so small an image, and then what the
    network draws between them is no nearer than what total variation does."""
    return math.prod(sensor.shape[1:]) <= _SMALL_IMAGE and is_pointwise(sensor)


def is_cartoon(images: Array, sensor: Sensor) -> Array:
    """Tell which images have so few edges that total variation may recover them exactly."""
    slopes = TotalVariation().lengths(TotalVariation().forward(images))
    edges = slopes > _EDGE * np.ptp(images, axis=(1, 2, 3), keepdims=True)
    return np.asarray(edges.mean(axis=(1, 2, 3)) < min(1.2 * sensor.csr, 0.35))


@dataclass(frozen=True, eq=False)
class Expectation:
    """What the recoveries of the training images were like."""

    most: Array  # Of each symptom. A stored model may know only the first few.
    typical: Typical

    def broken(self, data: Array, sensor: Sensor, solution: Solution) -> tuple[Array, Array]:
        """Tell which images are not like those, and which are far from it."""
        known = len(self.most)
        symptoms = _symptoms(data, sensor, solution, self.typical.level)[:, :known]
        usual, mild = (np.all(symptoms <= self.most * f, axis=1) for f in (1, _GRAVE[:known]))
        return ~usual, ~mild
