"""What is in the measurements and not of the image: outliers, faulty detectors and an offset.

Each nuisance is a function in ``NUISANCES``, and is dealt with by leaving out its directions.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from skcfa._priors.stationary import smooth
from skcfa._recovery.noise import ignored_directions, ignored_part, white_noise
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import coherence
from skcfa.sensing._dispatch import faulty_detectors
from skcfa.sensing._krylov import conjugate_gradients
from skcfa.sensing._sensor import Sensor, without_mean

# Standard deviations past which a nuisance is looked for, and past which it is there.
_OUTLIER_SCREEN, _OUTLYING = 4.5, 7.0
_OFFSET_SCREEN, _EVIDENT = 3.0, 5.0
_NEIGHBOURS = 33  # Measurements in a row, which see one block or one band.
_FEWEST_FOR_OUTLIERS, _FEWEST_FOR_OFFSET = 24, 40
_MOST_SHARE, _MOST_OUTLIERS = 0.05, 256
_ONE_PIXEL = 0.3  # The most of its energy that a row which mixes the pixels gives to one.
_CORNER = 0.06  # Cycles per pixel, at which the power is 1. A lower one is slower to solve for.
_BROAD_CORNER, _STEPS = 0.01, 24


class Batch(NamedTuple):
    """What the nuisances are looked for in."""

    data: Array
    sensor: Sensor  # Shared by the images.
    span: float  # What an image's pixels should cover, at most.
    noise: Array  # What each of the user's measurements is known to have, or 0.


class Fault(NamedTuple):
    """What is to be left out of one image's measurements, in the user's order."""

    image: int
    measurements: Array
    offset: bool = False


def smooth_gram(data: Array, sensor: Sensor, corner: float = _CORNER) -> Array:
    """Return ``A C Aᵀ data``, for a C whose spectrum falls as 1/f past a ``corner``."""
    return sensor.forward((_CORNER / corner) ** 2 * smooth(sensor.adjoint(data), corner, 1))


def innovation(data: Array, sensor: Sensor, ridge: float = 0.05, steps: int = 12) -> Array:
    """Return ``(A C Aᵀ + ridge)⁻¹ data``: in each entry, what the others fail to predict of it."""
    return conjugate_gradients(lambda q: smooth_gram(q, sensor) + ridge * q, data, steps, 1e-2)


def _usual(sizes: Array) -> Array:
    """Return a robust deviation, given the magnitudes in each row."""
    return np.asarray(np.quantile(sizes, 0.8, axis=1, keepdims=True) / 1.28)


def _scores(data: Array, sensor: Sensor, noise: Array | float, local: bool) -> Array:
    """Return the size of each of the user's measurements, in robust standard deviations."""
    sizes = np.abs(sensor.restore(data))
    usual = np.maximum(_usual(sizes), noise)
    if local:
        usual = np.maximum(usual, ndimage.percentile_filter(sizes[0], 80, _NEIGHBOURS) / 1.28)
    return np.asarray(sizes / (usual + 1e-4 * sensor.gain))


def _outliers_of(data: Array, sensor: Sensor, span: float, noise: Array) -> Array:
    """No image makes one incoherent measurement stand out. Through other sensings a star or a
    grating does, so there it is an outlier only if the others contradict it, or it needs extreme
    pixels."""
    gain = sensor.memo.get("innovation", lambda: innovation(white_noise(sensor), sensor).std())
    scores = _scores(innovation(data, sensor), sensor, gain * noise, True)
    found = np.flatnonzero(scores > _OUTLYING)
    if not 0 < len(found) <= min(_MOST_SHARE * sensor.n_measurements, _MOST_OUTLIERS):
        return found[:0]
    impulses = np.zeros((len(found), sensor.n_measurements))
    impulses[np.arange(len(found)), found] = sensor.restore(data)[0, found]
    rows = sensor.adjoint(impulses := sensor.prepare(impulses)).reshape(len(found), -1) ** 2
    if coherence(sensor).incoherent and rows.max(axis=1).sum() < _ONE_PIXEL * rows.sum():
        # A pattern that is all on, as Hadamard's first is, reads the mean, which can be anything.
        response = np.abs(sensor.restore(sensor.flat_response())[0])
        usual = max(np.median(response), np.mean(sensor.gain))
        return np.asarray(found[response[found] <= 5 * usual])
    sure = np.abs(sensor.back_project(impulses)).max(axis=(1, 2, 3)) > 2 * span
    if ignored_directions(sensor):
        left = ignored_part(data, sensor)
        # A sensing that is a little off leaves a little of each strong measurement.
        much = np.abs(sensor.restore(left)) > 0.25 * np.abs(sensor.restore(data))
        sure |= (much & (_scores(left, sensor, noise, True) > _OUTLYING))[0, found]
    return np.asarray(found[sure])


def _outliers(batch: Batch) -> Iterator[Fault]:
    """A few measurements that have nothing to do with the image."""
    data, sensor, span, noise = batch
    if sensor.n_measurements >= _FEWEST_FOR_OUTLIERS:
        data = without_mean(data, sensor)
        for i in np.flatnonzero(_scores(data, sensor, noise, False).max(axis=1) > _OUTLIER_SCREEN):
            yield Fault(int(i), _outliers_of(data[i : i + 1], sensor, span, noise[i]))


def _detectors(batch: Batch) -> Iterator[Fault]:
    """Detectors that are wrong each time that they are read."""
    for i, row in enumerate(batch.sensor.restore(batch.data) / (batch.sensor.weights + 1e-30)):
        yield Fault(i, faulty_detectors(batch.sensor.sensing, row))


def offsets(batch: Batch) -> Iterator[Fault]:
    """A constant in all the measurements, such as a dark level, that explains far more of them
    than chance would."""
    sensor = batch.sensor
    if (constants := sensor.offsets) is None or sensor.n_measurements < _FEWEST_FOR_OFFSET:
        return

    def weigh(data: Array) -> Array:
        """Weigh data against a prior with broad shapes: a lone object is not an offset."""
        ridge = np.full((1, 1), 0.05, np.float32)
        problem = lambda q: smooth_gram(q, sensor, _BROAD_CORNER) + ridge * q, data, _STEPS, 1e-3
        return conjugate_gradients(*problem, lambda q: sensor.precondition(q, ridge))

    def find_directions() -> tuple[Array, Array]:
        """Return, at norm 1, what offsets add that a brighter image would not, and their duals."""
        rest = without_mean(whole := sensor.prepare(constants * sensor.gain), sensor)
        distinct = (row_dot(rest, rest) > 1e-7 * row_dot(whole, whole))[:, 0]
        found = np.asarray(np.linalg.qr(rest[distinct].T)[0].T, np.float32)
        return found, weigh(found) if len(found) else found

    directions, duals = sensor.memo.get("offsets", find_directions)
    if not len(directions):
        return
    varied, gram = without_mean(batch.data, sensor), duals @ directions.T
    sizes = varied @ duals.T @ np.linalg.pinv(gram)
    rest = varied - sizes @ directions
    limits = _OFFSET_SCREEN * _usual(np.abs(rest))[:, 0] + 1e-3
    for i in np.flatnonzero(np.linalg.norm(sizes, axis=1) > limits):
        chance = np.mean(rest[i] * weigh(rest[i : i + 1]))
        if sizes[i] @ gram @ sizes[i] > _EVIDENT**2 * len(gram) * chance:
            yield Fault(int(i), np.zeros(0, int), offset=True)


NUISANCES: list[Callable[[Batch], Iterator[Fault]]] = [_outliers, _detectors, offsets]


def find_faults(batch: Batch) -> list[Fault]:
    """Return all that is to be left out, for each image that has any."""
    faults: dict[int, Fault] = {}
    for new in (fault for find in NUISANCES for fault in find(batch)):
        if len(new.measurements) or new.offset:
            old = faults.get(new.image, new)
            both = np.union1d(old.measurements, new.measurements)
            faults[new.image] = Fault(new.image, both, old.offset or new.offset)
    return list(faults.values())
