"""Completing the noise model, from each image's own measurements or from those of a set."""

from dataclasses import replace

import numpy as np

from skcfa._noise.captures import captures_of, law_of
from skcfa._noise.converter import pile_ups, rounding_noise, steps
from skcfa._noise.faults import Fault, are_few, find_faults
from skcfa._noise.law import NoiseLaw
from skcfa._noise.model import NoiseModel, root_mean_square
from skcfa._noise.tiles import tiles_of
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import coherence, leaves_white_errors
from skcfa.sensing._sensor import Sensor

_FEWEST_CAPTURES = 8  # A measurement may be the same in fewer captures by chance.
_MOST_ROUNDS = 4  # The search for faults is repeated at most this many times.


def _is_picture(sensor: Sensor) -> bool:
    return bool(tiles_of(sensor.take(slice(1))))


def _law_of_each(noise: NoiseModel, rows: Array, data: Array, sensor: Sensor) -> NoiseLaw:
    captures = captures_of(rows, data, sensor)
    return NoiseLaw.stack(
        [law_of([capture], photons=noise.photons, usual=noise.usual_law) for capture in captures]
    )


def _breaks_ties(levels: Array, rows: Array) -> Array:
    """Tell where noise of some levels, with a row for each image, keeps values from being equal."""
    least = np.maximum(0.5 * steps(rows)[0], 1e-3 * rows.std(axis=1))
    return np.asarray(levels > least[:, None])


def _clipped_in_pictures(law: NoiseLaw, ends: Array, rows: Array, values: Array) -> Array:
    """Return ``NoiseModel.clipped``, given the ``pile_ups`` of some rows and their ``values``.

    A picture may simply be flat, so its values were clipped only if noise would have spread them.
    """
    level = root_mean_square(law.level) + 1e-30
    relative = np.sqrt(law.variance(values[:, None], least=0).mean(axis=1)) / level
    is_clipped = (ends > 0) | law.clips_below.any(axis=1, keepdims=True)
    is_clipped &= _breaks_ties(relative * root_mean_square(law.low), rows)
    return np.asarray(ends * is_clipped * relative, np.float32)


def needs_law(noise: NoiseModel, sensor: Sensor) -> bool:
    """Tell whether the level is unknown, and message passing will not be there to measure it."""
    return noise.levels is None and not leaves_white_errors(sensor.take(slice(1)))


def estimate_noise(noise: NoiseModel, rows: Array, data: Array, sensor: Sensor) -> NoiseModel:
    """Return the model with what each image's own measurements add to it.

    Parameters
    ----------
    noise : NoiseModel
        What the user stated and what ``fit`` found, in our units.
    rows : ndarray of shape (n, M)
        The user's measurements, divided by the scale of our units.
    data : ndarray of shape (n, M)
        The same, whitened by ``sensor``.
    sensor : Sensor
        The images' sensing, which ignores any faults.
    """
    ends = pile_ups(rows)
    ends[:, sensor.ignored_measurements] = 0
    is_flat_or_clipped = ends.any() and _is_picture(sensor)
    law = None
    if needs_law(noise, sensor) or is_flat_or_clipped:
        law = _law_of_each(noise, rows, data, sensor)

    clipped = None
    if law and is_flat_or_clipped:
        clipped = _clipped_in_pictures(law, ends, rows, sensor.restore(data))
    elif ends.any():  # Where measurements mix many pixels, a scene makes them equal only at zero.
        clipped = np.asarray(ends * (rows != 0), np.float32)
    return replace(noise, law=law, rounding=rounding_noise(rows)[:, None], clipped=clipped)


def with_law(noise: NoiseModel, data: Array, sensor: Sensor) -> NoiseModel:
    """Return the model with a law, if it has neither that nor a stated level."""
    if noise.law or noise.levels is not None:
        return noise
    law = _law_of_each(noise, sensor.restore(data), data, sensor)
    # What clipping cut off looks like noise, so only held-out measurements can tell the level.
    return replace(noise, law=law._replace(low=law.low * ~np.reshape(noise.is_clipped, (-1, 1))))


def law_of_set(noise: NoiseModel, rows: Array, data: Array, sensor: Sensor) -> NoiseLaw:
    """Return the one law that a set of captures follows, with fields of shape ``(1, channels)``.

    The arguments are as in ``estimate_noise``.
    """
    captures = captures_of(rows, data, sensor)
    return NoiseLaw.stack([law_of(captures, photons=noise.photons, usual=noise.usual_law)])


def fault_of_set(rows: Array, data: Array, sensor: Sensor) -> Fault:
    """Return the fault that a set of captures shares, given as in ``estimate_noise``.

    It stands out in their mean, where noise and detail average away. A measurement is also faulty
    if it never changes, although it sees the whole scene or the others all have noise.
    """
    fault = Fault()
    stuck = np.setdiff1d(np.flatnonzero(np.ptp(rows, axis=0) == 0), sensor.ignored_measurements)
    if len(rows) >= _FEWEST_CAPTURES and len(stuck) and are_few(len(stuck), sensor):
        few = slice(_FEWEST_CAPTURES)
        law = law_of_set(NoiseModel(), rows[few], data[few], sensor)
        if coherence(sensor).incoherent or _breaks_ties(law.low, rows[:1]).all():
            fault = Fault(tuple(stuck.tolist()))
    mean = data.mean(axis=0, keepdims=True, dtype=np.float64).astype(np.float32)
    for _ in range(_MOST_ROUNDS):  # Each fault passes for noise, and so may hide a smaller one.
        blind = fault.left_out_of(sensor)
        found = find_faults(blind.keep(mean), blind, is_mean=True)
        if not found:
            break
        fault |= found[0]
    return fault
