"""Total variation, by a primal-dual method and by TwIST."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils._param_validation import validate_params

from skcfa._estimators.parameters import NON_NEGATIVE, POSITIVE
from skcfa._priors.stationary import Stationary
from skcfa._priors.total_variation import TotalVariation
from skcfa._priors.value_range import bounds_in
from skcfa._recovery.primal_dual import primal_dual
from skcfa._runtime.arrays import check_value_range
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.workers import checkpoint
from skcfa.baselines._driver import RULES, run_baseline
from skcfa.sensing._resolve import SensingLike
from skcfa.sensing._sensor import Sensor

_DENOISING_STEPS = 5


@validate_params({"weight": [NON_NEGATIVE], **RULES}, prefer_skip_nested_validation=True)
def total_variation(
    measurements: ArrayLike,
    sensing: SensingLike,
    image_shape: tuple[int, ...],
    *,
    value_range: tuple[float, float] | None = None,
    weight: float = 0.0,
    isotropic: bool = True,
    max_iter: int = 2000,
    tol: float = 1e-4,
    n_jobs: int | None = None,
) -> Array:
    """Minimise ``½‖y - A x‖² + weight · TV(x)`` over the images within a range.

    Parameters
    ----------
    measurements : array-like of shape (n, M)
        One row for each image.
    sensing : matrix, operator or BlockSensing
        Such as an estimator's ``sensing_``.
    image_shape : tuple of int
        ``(h, w)``, ``(h, w, channels)`` or ``(length,)``.
    value_range : (float, float), optional
        Bounds on the pixels. Without them, the scene of a ``CoilSensing`` is complex.
    weight : float, default=0
        For images with a peak of 1 and rows of A with norm 1. At 0, the result has the least
        total variation of all the images that explain the measurements exactly.
    isotropic : bool, default=True
        Sum the gradient's Euclidean length, or else the magnitudes of its two parts.
    max_iter : int, default=2000
        The most iterations.
    tol : float, default=1e-4
        Stop when ten iterations move no image of a batch by more than this share of the peak.
    n_jobs : int, optional
        The number of threads; by default, all the cores that this process is allowed.

    Returns
    -------
    images : ndarray of shape (n, h, w) or (n, h, w, channels)
        In the units that the measurements imply.
    """
    value_range = check_value_range(value_range)

    def method(data: Array, sensor: Sensor, scale: float) -> Array:
        return primal_dual(
            data,
            sensor,
            prior=TotalVariation(isotropic),
            start=Stationary().estimate(data, sensor),
            max_iter=max_iter,
            tol=tol,
            weight=weight,
            bounds=bounds_in(Units(scale), value_range),
        )

    return run_baseline(
        method, measurements, sensing, image_shape, n_jobs=n_jobs, value_range=value_range
    )


@validate_params({"weight": [POSITIVE], **RULES}, prefer_skip_nested_validation=True)
def twist_tv(
    measurements: ArrayLike,
    sensing: SensingLike,
    image_shape: tuple[int, ...],
    *,
    weight: float = 0.002,
    max_iter: int = 300,
    n_jobs: int | None = None,
) -> Array:
    """Recover images by Bioucas-Dias and Figueiredo's two-step shrinkage, with total variation.

    The rows of A are whitened, and the weight falls to its value over the first half of the
    iterations. Both make it converge far sooner.

    Parameters
    ----------
    measurements : array-like of shape (n, M)
        One row for each image.
    sensing : matrix, operator or BlockSensing
        Such as an estimator's ``sensing_``.
    image_shape : tuple of int
        ``(h, w)``, ``(h, w, channels)`` or ``(length,)``.
    weight : float, default=0.002
        Of the total variation, for images with a peak of 1.
    max_iter : int, default=300
        The number of iterations.
    n_jobs : int, optional
        The number of threads; by default, all the cores that this process is allowed.

    Returns
    -------
    images : ndarray of shape (n, h, w) or (n, h, w, channels)
        In the units that the measurements imply.
    """
    # The two steps' weights, for a spectrum of AᵀA that is taken to run from 0.001 to 1.
    rate = (1 - 0.001**0.5) / (1 + 0.001**0.5)
    prior = TotalVariation()
    first = 1 + rate**2
    second = 2 * first / 1.001

    def method(data: Array, sensor: Sensor, _: float) -> Array:
        def objective(images: Array, level: float) -> Array:
            residual = data - sensor.forward(images)
            variation = prior.lengths(prior.forward(images)).sum(axis=(1, 2, 3))
            return np.asarray(
                row_dot(residual, sensor.solve(residual))[:, 0] / 2 + level * variation
            )

        images = previous = Stationary().estimate(data, sensor)
        slopes = prior.forward(0 * images)
        for done in range(max_iter):
            checkpoint()
            level = weight * max(0.05 / weight, 1) ** max(1 - 2 * done / max_iter, 0)
            noisy = sensor.project(images, data)
            plain = prior.denoise(noisy, level, dual=slopes, steps=_DENOISING_STEPS)
            bold = (1 - first) * previous + (first - second) * images + second * plain
            better = objective(bold, level) <= objective(images, level)
            previous = images
            images = np.where(better[:, None, None, None], bold, plain)
        return images

    return run_baseline(method, measurements, sensing, image_shape, n_jobs=n_jobs)
