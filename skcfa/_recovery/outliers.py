"""Outliers: a few measurements that have nothing to do with the image."""

import numpy as np
from scipy import ndimage

from skcfa._recovery.residuals import ignored_directions, ignored_part, innovation
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import coherence
from skcfa.sensing._sensor import Sensor, without_mean

_SCREEN, _OUTLYING = 4.5, 7.0  # Robust standard deviations.
_NEIGHBOURS = 33  # Readings in a row, which see one block or one band.
_FEWEST_READINGS = 24
_MOST_SHARE, _MOST_OUTLIERS = 0.05, 256


def _scores(data: Array, sensor: Sensor, local: bool) -> Array:
    """Return the size of each of the user's readings, in robust standard deviations."""
    sizes = np.abs(sensor.restore(data))
    usual = np.quantile(sizes, 0.8, axis=1, keepdims=True)
    if local:
        usual = np.maximum(usual, ndimage.percentile_filter(sizes[0], 80, _NEIGHBOURS))
    return np.asarray(sizes / (usual / 1.28 + 1e-4 * sensor.gain))


def may_hold_outliers(data: Array, sensor: Sensor) -> Array:
    """Tell quickly which images of a batch deserve ``find_outliers``."""
    if sensor.n_measurements < _FEWEST_READINGS:
        return np.zeros(len(data), bool)
    return np.asarray(_scores(without_mean(data, sensor), sensor, False).max(axis=1) > _SCREEN)


def find_outliers(data: Array, sensor: Sensor, span: float) -> Array:
    """Return the outliers of one image, whose pixels should cover about ``span``.

    No image makes one incoherent reading stand out. Through other sensings a star or a grating
    does, so there a reading is an outlier only if the others contradict it, or it needs extreme
    pixels.
    """
    data = without_mean(data, sensor)
    scores = _scores(innovation(data, sensor), sensor, True)[0]
    readings = np.flatnonzero(scores > _OUTLYING)
    if not 0 < len(readings) <= min(_MOST_SHARE * sensor.n_measurements, _MOST_OUTLIERS):
        return readings[:0]
    impulses = np.zeros((len(readings), sensor.n_measurements))
    impulses[np.arange(len(readings)), readings] = sensor.restore(data)[0, readings]
    spikes = sensor.prepare(impulses)
    if coherence(sensor).incoherent:
        # A pattern that is all on, as Hadamard's first is, reads the mean, which can be anything.
        response = np.abs(sensor.restore(sensor.flat_response())[0])
        return np.asarray(
            readings[response[readings] <= 5 * max(np.median(response), np.mean(sensor.gain))]
        )
    outliers = np.abs(sensor.back_project(spikes)).max(axis=(1, 2, 3)) > 2 * span
    if ignored_directions(sensor):
        left = ignored_part(data, sensor)
        # A sensing that is a little off leaves a little of each strong reading.
        much = np.abs(sensor.restore(left)) > 0.25 * np.abs(sensor.restore(data))
        outliers |= (much & (_scores(left, sensor, True) > _OUTLYING))[0, readings]
    return np.asarray(readings[outliers])
