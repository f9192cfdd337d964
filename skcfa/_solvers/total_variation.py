"""Total variation within a range, by a relaxed primal-dual method."""

import numpy as np

from skcfa._geometry import row_dot
from skcfa._parallel import checkpoint
from skcfa._typing import Array
from skcfa.sensing._sensor import Sensor

_STEP = 0.01
_RELAXATION = 1.9


def gradient(images: Array) -> Array:
    """Return the differences down and across, on a new first axis."""
    slopes = np.zeros((2, *images.shape), images.dtype)
    np.subtract(images[:, :, 1:], images[:, :, :-1], out=slopes[0, :, :, :-1])
    np.subtract(images[..., 1:], images[..., :-1], out=slopes[1, ..., :-1])
    return slopes


def gradient_adjoint(slopes: Array) -> Array:
    """Return minus the divergence."""
    images = -slopes[0] - slopes[1]
    images[:, :, 1:] += slopes[0, :, :, :-1]
    images[..., 1:] += slopes[1, ..., :-1]
    return np.asarray(images)


def lengths(slopes: Array) -> Array:
    """Return each slope's Euclidean length."""
    return np.asarray(np.sqrt(slopes[0] ** 2 + slopes[1] ** 2))


def minimize_variation(
    images: Array,
    data: Array,
    sensor: Sensor,
    max_iter: int,
    *,
    tol: float = 0.0,
    weight: float = 0.0,
    bounds: tuple[float, float] | None = None,
    isotropic: bool = True,
) -> Array:
    """Descend on ``½‖y - A x‖² + weight · TV(x)`` from some images, whose peak is about 1."""
    slopes, excess, checked = gradient(0 * images), 0 * images, images
    dual_step = 1 / (9 * _STEP)  # The gradient's squared norm is 8, and the range adds 1.
    for done in range(1, max_iter + 1):
        checkpoint()
        moved = images - _STEP * (gradient_adjoint(slopes) + excess)
        new = sensor.project(moved, data, weight / _STEP)
        ahead = 2 * new - images
        raised = slopes + gradient(dual_step * ahead)
        raised /= np.maximum(lengths(raised) if isotropic else np.abs(raised), 1)
        slopes += _RELAXATION * (raised - slopes)
        if bounds:
            inside = np.clip(ahead + excess / dual_step, *bounds)
            excess += _RELAXATION * dual_step * (ahead - inside)
        images = images + _RELAXATION * (new - images)
        if done % 10 == 0:
            if row_dot(new - checked, new - checked).max() < tol**2 * new[0].size:
                break
            checked = new
    return np.asarray(np.clip(new, *bounds)) if bounds else new
