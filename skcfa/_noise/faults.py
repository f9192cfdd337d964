"""Finding what is in the measurements but not of the image: outliers, bad detectors, an offset.

Each is dealt with by leaving its directions out of the data term.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from skcfa._noise.level import ignored_directions, ignored_part, white_noise
from skcfa._priors.stationary import smooth
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import coherence
from skcfa.sensing._krylov import conjugate_gradients
from skcfa.sensing._sensor import Sensor, without_mean

# The z-scores at which a quick test calls for the full one, and at which the full one is passed.
_OUTLIER_SCREEN = 4.5
_OUTLYING = 7.0
_OFFSET_SCREEN = 3.0
_EVIDENT = 5.0
_NEIGHBOURS = 33  # A measurement is compared with this many around it, which see the same block.
# The fewest measurements among which each kind of fault is sought.
_FEWEST_FOR_OUTLIERS = 24
_FEWEST_FOR_OFFSET = 40
# If more than this share or this number stand out, they are not outliers.
_MOST_SHARE = 0.05
_MOST_OUTLIERS = 256
_ONE_PIXEL = 0.3  # A row mixes the pixels if it gives less than this share of its energy to one.
# The frequency, in cycles per pixel, above which a smooth image's spectrum falls. A lower one takes
# longer to solve for, but the test for an offset needs it.
_CORNER = 0.06
_BROAD_CORNER = 0.01
_STEPS = 24  # Iterations of conjugate gradients in that test.


@dataclass(frozen=True, eq=False)
class Fault:
    """What to leave out of one image's measurements. It is false if that is nothing."""

    #: The faulty measurements, in the user's order.
    indices: Array = field(default_factory=lambda: np.zeros(0, int))
    #: Whether they all share an unknown constant.
    offset: bool = False

    def __bool__(self) -> bool:
        return bool(len(self.indices) or self.offset)


def smooth_gram(data: Array, sensor: Sensor, corner: float = _CORNER) -> Array:
    """Return ``A C Aᵀ data``, for a C whose spectrum falls as 1/f past a ``corner``."""
    return sensor.forward((_CORNER / corner) ** 2 * smooth(sensor.adjoint(data), corner, 1))


def innovation(data: Array, sensor: Sensor, ridge: float = 0.05, steps: int = 12) -> Array:
    """Return ``(A C Aᵀ + ridge)⁻¹ data``: in each entry, what the others fail to predict of it."""
    return conjugate_gradients(lambda q: smooth_gram(q, sensor) + ridge * q, data, steps, 1e-2)


def _robust_std(sizes: Array) -> Array:
    """Return a robust standard deviation for each row of magnitudes."""
    return np.asarray(np.quantile(sizes, 0.8, axis=1, keepdims=True) / 1.28)


def _z_scores(data: Array, sensor: Sensor, noise: Array | float, local: bool) -> Array:
    """Return the size of each of the user's measurements, in robust standard deviations."""
    sizes = np.abs(sensor.restore(data))
    usual = np.maximum(_robust_std(sizes), noise)
    if local:
        usual = np.maximum(usual, ndimage.percentile_filter(sizes[0], 80, _NEIGHBOURS) / 1.28)
    return np.asarray(sizes / (usual + 1e-4 * sensor.gain))


def _outliers_of(data: Array, sensor: Sensor, span: float, noise: Array) -> Array:
    """Return the indices of the outliers in one image's measurements.

    No image makes a single incoherent measurement stand out. Through other sensings a star or a
    grating can, so there a measurement is an outlier only if the others contradict it, or if it
    would need pixels far outside the ``span``.
    """
    gain = sensor.memo.get("innovation", lambda: innovation(white_noise(sensor), sensor).std())
    scores = _z_scores(innovation(data, sensor), sensor, gain * noise, local=True)
    found = np.flatnonzero(scores > _OUTLYING)
    if not 0 < len(found) <= min(_MOST_SHARE * sensor.n_measurements, _MOST_OUTLIERS):
        return found[:0]
    impulses = np.zeros((len(found), sensor.n_measurements))
    impulses[np.arange(len(found)), found] = sensor.restore(data)[0, found]
    impulses = sensor.prepare(impulses)
    rows = sensor.adjoint(impulses).reshape(len(found), -1) ** 2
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
        sure |= (much & (_z_scores(left, sensor, noise, local=True) > _OUTLYING))[0, found]
    return np.asarray(found[sure])


def _outliers(data: Array, sensor: Sensor, span: float, noise: Array) -> dict[int, Array]:
    """Return the indices of the outliers, for each image that may have some."""
    if sensor.n_measurements < _FEWEST_FOR_OUTLIERS:
        return {}
    data = without_mean(data, sensor)
    suspects = np.flatnonzero(
        _z_scores(data, sensor, noise, local=False).max(axis=1) > _OUTLIER_SCREEN
    )
    return {int(i): _outliers_of(data[i : i + 1], sensor, span, noise[i]) for i in suspects}


def has_offset(data: Array, sensor: Sensor) -> Array:
    """Tell for each image whether a constant, such as a dark level, is in all its measurements.

    It must explain far more of them than chance would.
    """
    evident = np.zeros(len(data), bool)
    constants = sensor.offsets
    if constants is None or sensor.n_measurements < _FEWEST_FOR_OFFSET:
        return evident

    def weigh(data: Array) -> Array:
        """Apply the inverse covariance of a prior with broad shapes, as real objects have."""
        ridge = np.full((1, 1), 0.05, np.float32)
        return conjugate_gradients(
            lambda q: smooth_gram(q, sensor, _BROAD_CORNER) + ridge * q,
            data,
            steps=_STEPS,
            tolerance=1e-3,
            precondition=lambda q: sensor.precondition(q, ridge),
        )

    def find_directions() -> tuple[Array, Array]:
        """Return the unit directions that offsets add and brightness does not, and their duals."""
        whole = sensor.prepare(constants * sensor.gain)
        rest = without_mean(whole, sensor)
        distinct = (row_dot(rest, rest) > 1e-7 * row_dot(whole, whole))[:, 0]
        found = np.asarray(np.linalg.qr(rest[distinct].T)[0].T, np.float32)
        return found, weigh(found) if len(found) else found

    directions, duals = sensor.memo.get("offsets", find_directions)
    if not len(directions):
        return evident
    varied = without_mean(data, sensor)
    gram = duals @ directions.T
    sizes = varied @ duals.T @ np.linalg.pinv(gram)
    rest = varied - sizes @ directions
    limits = _OFFSET_SCREEN * _robust_std(np.abs(rest))[:, 0] + 1e-3
    for i in np.flatnonzero(np.linalg.norm(sizes, axis=1) > limits):
        chance = np.mean(rest[i] * weigh(rest[i : i + 1]))
        evident[i] = sizes[i] @ gram @ sizes[i] > _EVIDENT**2 * len(gram) * chance
    return evident


def find_faults(data: Array, sensor: Sensor, *, span: float, noise: Array) -> dict[int, Fault]:
    """Return the fault of each image that has one, by the image's index.

    Parameters
    ----------
    data : ndarray of shape (n, M)
        Whitened measurements.
    sensor : Sensor
        The sensing that the images share.
    span : float
        The widest range that an image's pixels can have.
    noise : ndarray of shape (n, 1) or (n, M)
        The standard deviation that the user's measurements are known to have, or 0.
    """
    outliers = _outliers(data, sensor, span, noise)
    offsets = has_offset(data, sensor)
    faults = {}
    for i, row in enumerate(sensor.restore(data) / (sensor.weights + 1e-30)):
        indices = sensor.sensing.faulty_measurements(row) if sensor.sensing else np.zeros(0, int)
        if i in outliers:
            indices = np.union1d(indices, outliers[i])
        if len(indices) or offsets[i]:
            faults[i] = Fault(indices, bool(offsets[i]))
    return faults
