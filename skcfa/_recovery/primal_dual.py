"""A relaxed primal-dual method, for ``½‖y - A x‖² + weight · ‖D x‖`` within bounds."""

import numpy as np

from skcfa._priors.protocols import AnalysisPrior
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint
from skcfa.sensing._sensor import Projection, Sensor

_STEP = 0.01
_RELAXATION = 1.9


def primal_dual(
    prior: AnalysisPrior,
    images: Array,
    data: Array,
    sensor: Sensor,
    max_iter: int,
    *,
    tol: float = 0.0,
    weight: float | Array = 0.0,
    peak: float | Array = 1.0,
    bounds: ValueRange | None = None,
) -> Array:
    """Return the images after at most ``max_iter`` iterations.

    Parameters
    ----------
    prior : AnalysisPrior
        D, and its norm.
    images : ndarray of shape (n, channels, h, w)
        Where to start.
    data : ndarray of shape (n, M)
        The measurements by ``sensor``, which is A.
    tol : float
        It stops when ten iterations move every image's pixels by less than this, on average.
    weight, peak : float or ndarray of shape (n, 1, 1, 1)
        The prior's weight, at 0 of which the data hold exactly; the images' size, which sets the
        step.
    bounds : ValueRange, optional
        What every pixel must satisfy.
    """
    step, project = _STEP * peak, Projection(sensor, data)
    dual, excess, checked = prior.forward(0 * images), 0 * images, images
    dual_step = 1 / ((prior.squared_norm + 1) * step)  # The bounds add the 1.
    for done in range(1, max_iter + 1):
        checkpoint()
        moved = images - step * (prior.adjoint(dual) + excess)
        new = project(moved, np.reshape(weight / step, (-1, 1)))
        ahead = 2 * new - images
        dual += _RELAXATION * (prior.project_dual(dual + prior.forward(dual_step * ahead)) - dual)
        if bounds:
            inside = bounds.project(ahead + excess / dual_step)
            excess += _RELAXATION * dual_step * (ahead - inside)
        images = images + _RELAXATION * (new - images)
        if done % 10 == 0:
            if row_dot(new - checked, new - checked).max() < tol**2 * new[0].size:
                break
            checked = new
    return bounds.project(new) if bounds else np.asarray(new)
