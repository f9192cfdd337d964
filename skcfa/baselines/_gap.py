"""Generalised alternating projection with the discrete cosine transform."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from sklearn.utils._param_validation import Interval, validate_params

from skcfa._estimators.parameters import NON_NEGATIVE
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint
from skcfa.baselines._driver import RULES, run_baseline
from skcfa.sensing._resolve import SensingLike
from skcfa.sensing._sensor import Sensor


@validate_params(
    {"keep": [Interval(Real, 0, 1, closed="right")], "slope": [NON_NEGATIVE], **RULES},
    prefer_skip_nested_validation=True,
)
def gap_dct(
    measurements: ArrayLike,
    sensing: SensingLike,
    image_shape: tuple[int, ...],
    *,
    keep: float = 0.7,
    slope: float = 1.0,
    max_iter: int = 200,
    n_jobs: int | None = None,
) -> Array:
    """Recover images by Liao, Li and Carin's generalised alternating projection.

    It projects in turn on the images that explain the measurements and on a weighted ℓ1 ball of
    DCT coefficients, whose radius lets a fixed number of them through.

    Parameters
    ----------
    measurements : array-like of shape (n, M)
        One row for each image.
    sensing : matrix, operator or BlockSensing
        Such as an estimator's ``sensing_``.
    image_shape : tuple of int
        ``(h, w)``, ``(h, w, channels)`` or ``(length,)``.
    keep : float, default=0.7
        The number of non-zero coefficients, as a share of the measurements.
    slope : float, default=1
        A coefficient's weight grows as this power of its frequency.
    max_iter : int, default=200
        The number of iterations.
    n_jobs : int, optional
        The number of threads; by default, all the cores that this process is allowed.

    Returns
    -------
    images : ndarray of shape (n, h, w) or (n, h, w, channels)
        In the units that the measurements imply.
    """

    def method(data: Array, sensor: Sensor, _: float) -> Array:
        _channels, h, w = sensor.shape
        frequencies = np.hypot(np.arange(h)[:, None] / h, np.arange(w) / w)
        weights = ((frequencies + 1 / max(h, w)) ** slope).astype(np.float32)
        images = sensor.project(np.zeros((len(data), *sensor.shape), np.float32), data)
        dropped = max(images[0].size - round(keep * data.shape[1]) - 1, 0)
        for _step in range(max_iter):
            checkpoint()
            coefficients = fft.dctn(images, axes=(2, 3), norm="ortho")
            ratios = (np.abs(coefficients) / weights).reshape(len(data), -1)
            limits = np.partition(ratios, dropped, axis=1)[:, dropped, None, None, None] * weights
            coefficients -= np.clip(coefficients, -limits, limits)
            images = sensor.project(fft.idctn(coefficients, axes=(2, 3), norm="ortho"), data)
        return images

    return run_baseline(method, measurements, sensing, image_shape, n_jobs=n_jobs)
