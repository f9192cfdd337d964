"""The rule for the units of images that are known only by their measurements."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from skcfa._inputs.units import channel_gains
from skcfa._priors.stationary import Stationary
from skcfa._recovery.measurements import Measurements
from skcfa._runtime.geometry import row_dot, to_rows
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa.sensing._sensor import Sensor

# The gap between zero and the first estimates, over their range, that is subtracted as an offset.
# It is larger than for clean images, because the estimates have a narrower range than the images.
_LEAST_OFFSET = 1.0
_FAR_OFF = 8.0  # A channel's mean, in standard deviations, that calls for an offset of its own.

Whiten: TypeAlias = Callable[[Measurements], tuple[Array, Sensor]]


def implied_range(
    measurements: Measurements,
    *,
    tail: float = 0.005,
    units: Units = Units(),
    whiten: Whiten = Measurements.whiten,
    precise: bool = False,
) -> tuple[float, float]:
    """Return about the least and the greatest pixel of the images, from a smooth estimate.

    Parameters
    ----------
    measurements, whiten
        As in ``measurement_units``.
    tail : float
        The share of the pixels that may lie beyond each end.
    units : Units
        The range is that of the images in these units, whose ``scale`` is ignored.
    precise : bool
        Run the smooth estimate to convergence, which takes longer.
    """
    unit = float(np.abs(measurements.rows).max()) or 1.0
    data, sensor = whiten(replace(measurements, units=replace(units, scale=unit)))
    size = float(np.abs(data).max()) or 1.0
    estimate = Stationary().estimate if precise else Stationary().rough
    images = estimate(data / size, sensor).astype(np.float64)
    low, high = np.quantile(images, [tail, 1 - tail]) * unit * size
    return float(low), float(high)


def _channel_units(measurements: Measurements) -> Units | None:
    """Return an offset and a gain for each channel, if they are measured apart and are unlike."""
    sensing = measurements.sensing
    channels = sensing.channel_of_each_measurement()
    if channels is None:
        return None
    shape = sensing.planar_shape
    rows = measurements.values.astype(np.float64)
    flat = sensing.measure(np.ones((1, np.prod(shape))))
    grain = sensing.measure(to_rows(np.random.RandomState(0).standard_normal((1, *shape))))
    means, spreads = np.zeros((2, shape[0], 1, 1))
    for c in range(shape[0]):
        own = channels == c
        response = own * flat
        levels = row_dot(rows, response) / (row_dot(response, response) + 1e-300)
        varied = own * rows - np.median(levels) * response
        means[c] = np.median(levels)
        row_power = row_dot(own * grain, grain).mean() + 1e-300
        spreads[c] = np.sqrt(row_dot(varied, varied).mean() / row_power)
    spreads[spreads < 1e-6 * np.abs(means)] = 0
    gains = channel_gains(spreads)
    if (gains == 1).all() and np.ptp(means) <= _FAR_OFF * spreads.max():
        return None
    offset = np.where(np.abs(means) > _FAR_OFF * spreads, means, 0)
    return Units(offset=offset, gains=gains if (gains != 1).any() else 1.0)


def measurement_units(
    measurements: Measurements,
    value_range: tuple[float, float] | None = None,
    *,
    scale_only: bool = False,
    by_channel: bool = True,
    whiten: Whiten = Measurements.whiten,
) -> Units:
    """Return units in which the measured images have a peak of about 1, above any offset.

    Parameters
    ----------
    measurements : Measurements
        Their own ``units`` are ignored.
    value_range : (float, float), optional
        The user's bounds. They set the peak if they are tight, and are refused if far off.
    scale_only : bool
        Subtract no offset.
    by_channel : bool
        Whether channels that are unlike may each have their own offset and gain.
    whiten : callable
        Replaces ``Measurements.whiten``, for example to repair faults first.
    """
    low, high = implied_range(measurements, whiten=whiten)
    least, most = value_range or (-np.inf, np.inf)
    if max(least - high, low - most, (high - low) - 4 * (most - least)) > 0.1 * (most - least):
        raise ValueError(
            f"The measurements imply pixels from about {low:.3g} to {high:.3g}, far outside "
            f"value_range={value_range}. Give it in the sensing's units."
        )
    units = _channel_units(measurements) if by_channel and not scale_only else None
    if units:
        low, high = implied_range(measurements, units=units, whiten=whiten)
        return replace(units, scale=max(high, -low) or 1.0)

    offset = float(np.clip(0, low, high))
    if scale_only or abs(offset) <= _LEAST_OFFSET * (high - low):
        offset = 0.0
    else:
        offset = float(np.clip(0, least, most)) or offset
        low, high = implied_range(measurements, units=Units(offset=offset), whiten=whiten)
    peak = max(high, -low, 1e-6 * abs(offset)) or 1.0
    bound = max(most - offset, offset - least)
    return Units(float(bound if bound < 3 * peak else peak), offset)
