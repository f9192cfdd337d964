"""The best linear estimate."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from skcfa._model.validation import simulate
from skcfa._priors.protocols import GaussianPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.statistics import gaussians_of
from skcfa._runtime.inputs import read_images
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.baselines._driver import read_camera, run_baseline
from skcfa.sensing._dispatch import Sensing
from skcfa.sensing._sensor import Sensor


def linear_estimate(
    measurements: ArrayLike,
    sensing: Sensing,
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
    camera, scale = read_camera(sensing, image_shape), None
    gaussian: GaussianPrior = Stationary()
    if training_images is not None:
        samples = read_images(training_images, camera.image_shape, "linear_estimate")
        scale, rng = samples.peak or 1.0, np.random.RandomState(0)
        samples = replace(samples, units=Units(scale))
        training, validation = simulate(samples, camera, None, 0.0, Workers(n_jobs), rng)
        tried, whole = (gaussians_of(s, validation.sensor.shape, rng) for s in (training, samples))
        gaussian = whole[tried.index(validation.best_gaussian(tried))]

    def method(data: Array, sensor: Sensor, size: float) -> Array:
        ratio = np.float32(size / (scale or size))
        return np.asarray(gaussian.estimate(data * ratio, sensor) / ratio)

    return run_baseline(method, measurements, camera, n_jobs, scale, training_images is not None)
