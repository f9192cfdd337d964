"""Finding what is in the measurements but not of the image: an offset, and faulty measurements.

Each is an unknown amount along a known direction d of the data. If smooth images and noise give the
data a precision matrix P, that amount is ``dᵀ P y / dᵀ P d``, and it is a fault if chance cannot
explain it. For one measurement this is its leave-one-out residual. A fault is dealt with by leaving
its direction out of the data term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from skcfa._noise.directions import eigenvectors_of
from skcfa._priors.stationary import smooth
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import coherence
from skcfa.sensing._krylov import conjugate_gradients
from skcfa.sensing._sensor import Sensor, without_mean
from skcfa.sensing._subsets import LeavingOut

# The z-scores that make an offset and an outlier evident. A set is tested once, and not once for
# each image, so it can have the lower bar for both.
_EVIDENT = 5.0
_OUTLYING = 7.0
# In a large problem P takes iterations, so it is applied only to data that pass these z-scores
# with the identity in its place.
_SUSPECT_OFFSET = 3.0
_SUSPECT_OUTLIER = 4.5
_STEPS = 24
# The frequency, in cycles per pixel, above which the spectrum of a large image is taken to fall.
_CORNER = 0.01
_RIDGE = 0.0014  # The noise's variance there, over that spectrum's peak.
_SHIFT = 0.05  # The same over a typical value of A C Aᵀ, for the preconditioner.
_NEIGHBOURS = 33  # A measurement is compared with this many around it, which see the same block.
_FEWEST_MEASUREMENTS = 24  # Among fewer, no fault can be told from the image.
# If more than this share or this number stand out, they are not faults.
_MOST_SHARE = 0.05
_MOST_OUTLIERS = 256
_ONE_PIXEL = 0.3  # A row mixes the pixels if it gives less than this share of its energy to one.

#: Multiplies each image's row of whitened data by its precision matrix, up to a factor.
Precision: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Fault:
    """What to leave out of the measurements. It is false if that is nothing."""

    #: The faulty measurements, in the user's order.
    indices: tuple[int, ...] = ()
    #: Whether they all share an unknown constant.
    offset: bool = False

    def __bool__(self) -> bool:
        return bool(self.indices or self.offset)

    def __or__(self, other: "Fault") -> "Fault":
        return Fault(tuple(sorted({*self.indices, *other.indices})), self.offset or other.offset)

    def left_out_of(self, sensor: Sensor) -> Sensor:
        """Return the sensor made blind to this fault."""
        return LeavingOut(sensor, np.array(self.indices, int), self.offset) if self else sensor


def _precision(data: Array, sensor: Sensor) -> Precision:
    """Return the precision of each image's likeliest power law or, if that is costly, of 1/f."""
    directions = eigenvectors_of(sensor)
    if directions:
        variances = directions.variances.totals[0, 0][directions.likeliest(data)]
        weights = variances.min(axis=1, keepdims=True) / variances
        return lambda values: directions.expand(weights * directions.project(values))

    def covariance(values: Array) -> Array:
        return sensor.forward(smooth(sensor.adjoint(values), _CORNER, 1)) + _RIDGE * values

    def precondition(values: Array) -> Array:
        return sensor.precondition(values, np.full((1, 1), _SHIFT, np.float32))

    return lambda values: conjugate_gradients(covariance, values, _STEPS, 1e-3, precondition)


def _robust_std(values: Array) -> Array:
    """Return a standard deviation for each row that a few large values do not change."""
    return np.asarray(np.quantile(np.abs(values), 0.8, axis=1, keepdims=True) / 1.28)


def _offset_directions(sensor: Sensor) -> Array:
    """Return the orthonormal directions that an offset adds and a brighter scene does not."""

    def find() -> Array:
        if sensor.offsets is None or sensor.n_measurements < _FEWEST_MEASUREMENTS:
            return np.zeros((0, sensor.n_measurements), np.float32)
        whole = sensor.prepare(sensor.offsets * sensor.gain)
        rest = without_mean(whole, sensor)
        is_distinct = (row_dot(rest, rest) > 1e-7 * row_dot(whole, whole))[:, 0]
        return np.asarray(np.linalg.qr(rest[is_distinct].T)[0].T, np.float32)

    return sensor.memo.get("offset directions", find)


def _find_offsets(data: Array, sensor: Sensor) -> tuple[Array, Array]:
    """Tell which images have an offset, and return data without those offsets or any mean."""
    data = without_mean(data, sensor)
    directions = _offset_directions(sensor)
    is_evident = np.zeros(len(data), bool)
    if not len(directions):
        return is_evident, data

    def estimate(duals: Array) -> tuple[Array, Array]:
        """Return the data less the offsets, and by how much that lowers ``yᵀ P y``."""
        products = duals @ data[..., None]
        sizes = np.linalg.pinv(duals @ directions.T) @ products
        return data - np.sum(sizes * directions, axis=1), np.sum(sizes * products, axis=(1, 2))

    suspects = np.arange(len(data))
    if eigenvectors_of(sensor):
        rest = data
        for _ in range(2):  # An offset passes for noise, so the prior is fitted again without it.
            precision = _precision(rest, sensor)
            duals = [precision(np.broadcast_to(one, data.shape)) for one in directions]
            rest, gains = estimate(np.stack(duals, axis=1))
    else:
        precision = _precision(data, sensor)
        rest, gains = estimate(sensor.memo.get("offset duals", lambda: precision(directions)))
        limits = _SUSPECT_OFFSET * _robust_std(rest)[:, 0] + 1e-3
        suspects = suspects[np.linalg.norm(data - rest, axis=1) > limits]
    if len(suspects):
        chance = np.mean(rest[suspects] * precision(rest[suspects]), axis=1)
        is_large = np.linalg.norm(data - rest, axis=1)[suspects] > 1e-3
        is_evident[suspects] = is_large & (gains[suspects] > _EVIDENT**2 * len(directions) * chance)
    return is_evident, np.where(is_evident[:, None], rest, data)


def has_offset(data: Array, sensor: Sensor) -> Array:
    """Tell for each image whether a constant, such as a dark level, is in all its measurements."""
    return _find_offsets(data, sensor)[0]


def _z_scores(values: Array, noise: Array | float) -> Array:
    """Return the size of each of one image's values, over that of those around it."""
    nearby = ndimage.percentile_filter(np.abs(values[0]), 80, _NEIGHBOURS) / 1.28
    usual = np.maximum(np.maximum(_robust_std(values), nearby), noise)
    return np.ravel(np.abs(values) / (usual + 1e-30))


def _no_scene_explains(found: Array, data: Array, sensor: Sensor, span: float) -> Array:
    """Tell which of the measurements that stand out in one image are beyond doubt faulty.

    No image makes a single incoherent measurement stand out. Through other sensings a star or a
    grating can, so there a measurement is faulty only if the others contradict it, or if it would
    need pixels far outside the ``span``.
    """
    values = sensor.restore(data)
    impulses = np.zeros((len(found), values.shape[1]))
    impulses[np.arange(len(found)), found] = values[0, found]
    impulses = sensor.prepare(impulses)
    rows = sensor.adjoint(impulses).reshape(len(found), -1) ** 2
    if coherence(sensor).incoherent and rows.max(axis=1).sum() < _ONE_PIXEL * rows.sum():
        # A pattern that is all on, as Hadamard's first is, reads the mean, which can be anything.
        response = np.abs(sensor.restore(sensor.flat_response())[0])
        return np.asarray(response[found] <= 5 * max(np.median(response), np.mean(sensor.gain)))
    is_too_large = np.abs(sensor.back_project(impulses)).max(axis=(1, 2, 3)) > 2 * span
    fitted = sensor.forward(sensor.adjoint(sensor.dual(data, 0.0, thorough=True)))
    left = sensor.restore(data - fitted)
    # A sensing that is a little off leaves a little of each strong measurement.
    is_much = np.abs(left[0]) > 0.25 * np.abs(values[0])
    is_contradicted = is_much & (_z_scores(left, 1e-4 * sensor.gain) > _OUTLYING)
    return np.asarray(is_too_large | is_contradicted[found])


def are_few(count: int, sensor: Sensor) -> bool:
    """Tell whether so many odd measurements could be faults, and not the nature of the data."""
    return count <= min(_MOST_SHARE * sensor.n_measurements, _MOST_OUTLIERS)


def _find_outliers(data: Array, sensor: Sensor, span: float, noise: Array, bar: float) -> Array:
    """Return the indices of the faulty measurements of one image, whose z-scores pass a ``bar``."""
    precision = _precision(data, sensor)
    residuals = sensor.restore(precision(data))
    # The noise that is known to be there sets a floor, as does the rounding of float32.
    probe = np.random.RandomState(0).standard_normal(data.shape).astype(np.float32)
    floor = precision(sensor.keep(probe)).std() * (noise + 1e-4 * sensor.gain)
    found = np.flatnonzero(_z_scores(residuals, floor) > bar)
    if not (len(found) and are_few(len(found), sensor)):
        return found[:0]
    return np.asarray(found[_no_scene_explains(found, data, sensor, span)])


def find_faults(
    data: Array,
    sensor: Sensor,
    *,
    span: float = np.inf,
    noise: Array | float = 0.0,
    is_mean: bool = False,
) -> dict[int, Fault]:
    """Return the fault of each image that has one, by the image's index.

    Parameters
    ----------
    data : ndarray of shape (n, M)
        Whitened measurements.
    sensor : Sensor
        The sensing that the images share.
    span : float
        The widest range that an image's pixels can have.
    noise : float, or ndarray of shape (n, 1) or (n, M)
        The standard deviation that the user's measurements are known to have, or 0.
    is_mean : bool
        Whether the data are the mean of a set, which is searched more keenly.
    """
    offsets, rest = _find_offsets(data, sensor)
    values = sensor.restore(rest)
    usual = np.maximum(_robust_std(values), noise) + 1e-4 * sensor.gain
    is_suspect = is_mean | np.any(np.abs(values) > _SUSPECT_OUTLIER * usual, axis=1)
    is_suspect &= sensor.n_measurements >= _FEWEST_MEASUREMENTS
    floors = np.broadcast_to(noise, values.shape)
    bar = _EVIDENT if is_mean else _OUTLYING
    faults = {}
    for i, row in enumerate(sensor.restore(data) / (sensor.weights + 1e-30)):
        indices = sensor.sensing.faulty_measurements(row) if sensor.sensing else np.zeros(0, int)
        if is_suspect[i]:
            outliers = _find_outliers(rest[i : i + 1], sensor, span, floors[i], bar)
            indices = np.union1d(indices, outliers)
        indices = np.setdiff1d(indices, sensor.ignored_measurements) if len(indices) else indices
        if len(indices) or offsets[i]:
            faults[i] = Fault(tuple(indices.tolist()), bool(offsets[i]))
    return faults
