"""A constant in all the readings, such as a detector's dark level."""

import numpy as np

from skcfa._recovery.residuals import smooth_gram
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa.sensing._krylov import conjugate_gradients
from skcfa.sensing._sensor import Sensor, without_mean

_SCREEN, _EVIDENT = 3.0, 5.0  # Standard deviations.
_FEWEST_READINGS = 40
_CORNER, _STEPS = 0.01, 24


def _directions(sensor: Sensor) -> Array:
    """Return, at norm 1, what offsets add that a brighter image would not."""
    if sensor.offsets is None or sensor.n_measurements < _FEWEST_READINGS:
        return np.zeros((0, sensor.n_measurements), np.float32)
    whole = sensor.prepare(sensor.offsets * sensor.gain)
    rest = without_mean(whole, sensor)
    distinct = (row_dot(rest, rest) > 1e-7 * row_dot(whole, whole))[:, 0]
    return np.asarray(np.linalg.qr(rest[distinct].T)[0].T, np.float32)


def _innovation(data: Array, sensor: Sensor) -> Array:
    """Weigh data against a prior with broad shapes: a lone object is not an offset."""
    ridge = np.full((1, 1), 0.05, np.float32)
    return conjugate_gradients(
        lambda q: smooth_gram(q, sensor, _CORNER) + ridge * q,
        data,
        _STEPS,
        1e-3,
        lambda q: sensor.precondition(q, ridge),
    )


def _split(data: Array, sensor: Sensor) -> tuple[Array, Array, Array]:
    """Return the likeliest offsets along ``_directions``, their precision, and the data's rest."""
    directions = sensor.memo.get("offsets", lambda: _directions(sensor))
    varied = without_mean(data, sensor)
    if not len(directions):
        return varied[:, :0], np.zeros((0, 0), np.float32), varied
    duals = sensor.memo.get("offsets' duals", lambda: _innovation(directions, sensor))
    gram = duals @ directions.T
    sizes = varied @ duals.T @ np.linalg.pinv(gram)
    return sizes, gram, varied - sizes @ directions


def may_hold_offset(data: Array, sensor: Sensor) -> Array:
    """Tell quickly which images of a batch deserve ``has_offset``."""
    sizes, _, rest = _split(data, sensor)
    usual = np.quantile(np.abs(rest), 0.8, axis=1) / 1.28
    return np.asarray(np.linalg.norm(sizes, axis=1) > _SCREEN * usual + 1e-3)


def has_offset(data: Array, sensor: Sensor) -> bool:
    """Tell whether an offset explains far more of one image's readings than chance would."""
    sizes, gram, rest = _split(data, sensor)
    chance = float(np.mean(rest * _innovation(rest, sensor)))
    return bool(np.sum(sizes @ gram * sizes) > _EVIDENT**2 * len(gram) * chance)


def size_of_offset(missed: Array, sensor: Sensor, outliers: Array) -> float:
    """Return the constant, or its real part, that one image leaves in all but the ``outliers``."""
    assert sensor.offsets is not None
    offsets, left = (
        np.delete(a, outliers, axis=1).T for a in (sensor.offsets, sensor.restore(missed))
    )
    return float(np.linalg.lstsq(offsets, left, rcond=None)[0][0, 0])
