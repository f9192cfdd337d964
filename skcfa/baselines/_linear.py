"""The best linear estimate."""

import numpy as np
from numpy.typing import ArrayLike

from skcfa._fitting.validation import simulate
from skcfa._inputs.read import read_batch
from skcfa._inputs.units import with_image_units
from skcfa._priors.protocols import GaussianPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.statistics import gaussians_of
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa.baselines._driver import read_problem, run_baseline
from skcfa.sensing._resolve import SensingLike
from skcfa.sensing._sensor import Sensor


def linear_estimate(
    measurements: ArrayLike,
    sensing: SensingLike,
    image_shape: tuple[int, ...],
    *,
    training_images: ArrayLike | None = None,
    n_jobs: int | None = None,
) -> Array:
    """Return the mean of a Gaussian model of images, given noiseless measurements.

    The model has the mean and covariance of the training images, regularised as the estimators'
    own is, if they are small and that does best on some that are held out. Otherwise its spectrum
    is a power law.

    Parameters
    ----------
    measurements : array-like of shape (n, M)
        One row for each image.
    sensing : matrix, operator or BlockSensing
        Such as an estimator's ``sensing_``.
    image_shape : tuple of int
        ``(h, w)``, ``(h, w, channels)`` or ``(length,)``.
    training_images : array-like, optional
        Clean images of that shape.
    n_jobs : int, optional
        The number of threads; by default, all the cores that this process is allowed.

    Returns
    -------
    images : ndarray of shape (n, h, w) or (n, h, w, channels)
        In the units that the measurements imply; not clipped to any range.
    """
    gaussian: GaussianPrior = Stationary()
    trained_scale = None
    if training_images is not None:
        bound, shape = read_problem(sensing, image_shape)
        batch = read_batch(training_images, owner="linear_estimate", image_shape=shape)
        batch = with_image_units(batch, scale_only=True)
        trained_scale = batch.units.scale
        rng = np.random.RandomState(0)
        training, validation = simulate(batch, bound, workers=Workers(n_jobs), rng=rng)
        # The kind of model is chosen on held-out images, and then fitted to them all.
        tried = gaussians_of(training, bound.planar_shape, rng)
        gaussian = gaussians_of(batch, bound.planar_shape, rng)[
            tried.index(validation.best_gaussian(tried))
        ]

    def method(data: Array, sensor: Sensor, scale: float) -> Array:
        ratio = np.float32(scale / (trained_scale or scale))
        return np.asarray(gaussian.estimate(data * ratio, sensor) / ratio)

    is_real = training_images is not None
    return run_baseline(method, measurements, sensing, image_shape, n_jobs=n_jobs, real=is_real)
