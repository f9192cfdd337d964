"""The best linear estimate."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcfa._inputs import read_images
from skcfa._learning.clean import Simulation
from skcfa._parallel import Workers
from skcfa._solvers.gaussian import Stationary, gaussian_of
from skcfa._typing import Array
from skcfa.baselines._driver import read_camera, recover
from skcfa.sensing._sensor import Sensor


def linear_estimate(
    measurements: ArrayLike,
    sensing: Any,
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
    camera, scale, statistics = read_camera(sensing, image_shape), None, None
    if training_images is not None:
        samples = read_images(training_images, camera.image_shape, "linear_estimate")
        scale, rng = samples.peak or 1.0, np.random.RandomState(0)
        simulation = Simulation(samples, scale, camera, None, 0.0, Workers(n_jobs), rng)
        statistics = simulation.final_statistics(simulation.choose_gaussian(linear=True))

    def method(data: Array, sensor: Sensor, _: float) -> Array:
        return (gaussian_of(statistics) if statistics else Stationary()).estimate(data, sensor)

    return recover(method, measurements, camera, n_jobs, scale)
