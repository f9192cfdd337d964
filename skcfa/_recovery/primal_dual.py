"""A relaxed primal-dual method (Chambolle and Pock, 2011), for total variation within a range."""

import numpy as np

from skcfa._priors.total_variation import TotalVariation
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint
from skcfa.sensing._sensor import Projection, Sensor

_STEP = 0.01
_RELAXATION = 1.9


def primal_dual(
    data: Array,
    sensor: Sensor,
    *,
    prior: TotalVariation,
    start: Array,
    max_iter: int,
    tol: float = 0.0,
    weight: float | Array = 0.0,
    peak: float | Array = 1.0,
    bounds: ValueRange | None = None,
) -> Array:
    """Return the images after at most ``max_iter`` iterations.

    Parameters
    ----------
    data : ndarray of shape (n, M)
        Whitened measurements.
    sensor : Sensor
        Their sensing, A.
    prior : TotalVariation
        The operator D, and the norm of its result.
    start : ndarray of shape (n, channels, h, w)
        The first estimates.
    max_iter : int
        The most iterations.
    tol : float
        Stop when ten iterations move every image by less than this, as a root mean square.
    weight : float or ndarray of shape (n, 1, 1, 1)
        The prior's weight. At 0 the images explain the data exactly.
    peak : float or ndarray of shape (n, 1, 1, 1)
        The size of the images' values, which sets the step.
    bounds : ValueRange, optional
        The range of the pixels.
    """
    step = _STEP * peak
    project = Projection(sensor)
    images = checked = start
    dual = prior.forward(0 * start)
    excess = 0 * start  # The dual variable of the bounds.
    dual_step = 1 / ((prior.squared_norm + 1) * step)  # The bounds add the 1.
    for done in range(1, max_iter + 1):
        checkpoint()
        moved = images - step * (prior.adjoint(dual) + excess)
        new = project(moved, data, np.reshape(weight / step, (-1, 1)))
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
