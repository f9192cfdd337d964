"""A batch of measurements with all that is known about them, and the rule for their units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from skcfa._noise.faults import has_offset, innovation
from skcfa._noise.held_out import HeldOut
from skcfa._noise.model import DataTerm, NoiseModel
from skcfa._priors.stationary import Stationary
from skcfa._runtime.geometry import row_dot, to_planar, to_rows
from skcfa._runtime.types import Array, Shape
from skcfa._runtime.units import Units
from skcfa.sensing._base import Sensing
from skcfa.sensing._coherence import flat_gain
from skcfa.sensing._sensor import Sensor, without_mean

_RIDGE = 0.01
_STEPS = 15
# Ratios of the wide border's cost to the black border's. Above the first the black one is tried,
# and below the second the wide one. A wider scene has more freedom, whether it needs it or not.
_TIE = 0.995
_CLEAR_LOSS = 3.0
# The gap between zero and the first estimates, over their range, that is subtracted as an offset.
# It is larger than for clean images, because the estimates have a narrower range than the images.
_LEAST_OFFSET = 1.0


@dataclass(frozen=True)
class Measurements:
    """The user's measurements of some images of one size."""

    #: ``(n, M)``, in the user's units, with complex values as pairs of reals.
    rows: Array
    #: It must be bound to the images' shape, by ``for_shape``.
    sensing: Sensing
    #: The units in which the images are to be recovered.
    units: Units = Units()
    #: In the user's units.
    noise: NoiseModel = NoiseModel()
    #: Whether ``whiten`` hides a tenth of the measurements, so that ``score`` can predict them.
    hold_out: bool = False
    #: Where the image lies in the scene, if the sensing has been widened.
    frame: tuple[slice, ...] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: Array) -> "Measurements":
        """Return the measurements of some of the images."""
        return replace(self, rows=self.rows[index], sensing=self.sensing.take(index))

    def whiten(self) -> tuple[Array, Sensor]:
        """Return the whitened data that the solvers take, in our units, and their sensor."""
        sensing = self.sensing
        units = self.units
        weights = self.noise.weights
        rows = sensing.remove_drift(self.rows[:, : sensing.n_values])
        if np.any(units.offset):
            rows = rows - sensing.measure(
                to_rows(units.restore(np.zeros((1, *sensing.planar_shape))))
            )
        if np.ndim(units.gains):
            gains = gain_of_each_measurement(sensing, np.asarray(units.gains))
            if gains is None:
                raise ValueError(
                    "This sensing mixes channels that fit scaled apart. Call fit again, with it."
                )
            rows = rows / gains
        rows = rows / units.scale
        sensor = sensing.sensor(weights)
        data = sensor.prepare(rows if weights is None else rows * weights)
        if not self.hold_out:
            return data, sensor
        held = HeldOut(data, sensor)
        return held.data, held.sensor

    def data_terms(self, data: Array, sensor: Sensor, span: float = np.inf) -> Iterator[DataTerm]:
        """Return ``NoiseModel.data_terms``, given the result of ``whiten``."""
        noise = self.noise.in_units(self.units)
        return noise.data_terms(self.rows / self.units.scale, data, sensor, span)

    def repaired(self) -> tuple[Array, Sensor]:
        """Return ``whiten()``, with each fault replaced by what a smooth image predicts."""
        data, sensor = self.whiten()
        for term in self.data_terms(data, sensor):
            if term.fault:
                predicted = term.all_sensor.forward(Stationary().estimate(term.data, term.sensor))
                data[term.index] = term.data + predicted - term.sensor.keep(predicted)
        return data, sensor

    def widened(self) -> "Measurements":
        """Return them as measurements of all that the sensing sees, if that exceeds the image."""
        wide = None if self.hold_out else self.sensing.widened()
        return replace(self, sensing=wide[0], frame=wide[1]) if wide else self

    def borders(self) -> list[tuple["Measurements", Array]]:
        """Return the measurements under each assumption about the border, and where to try it.

        Behind a blur, a real scene has light outside the frame, and a simulated one has none. The
        likelier border is the one with which a smooth scene explains the measurements at less cost.
        Each entry's second part marks the images for which that border is plausible.
        """
        wide = self.widened()
        if wide is self:
            return [(self, np.ones(len(self), bool))]
        rows = self.rows / (np.abs(self.rows).max(axis=1, keepdims=True) + 1e-300)
        rows = rows if self.noise.weights is None else rows * self.noise.weights
        black, wider = (one.sensing.sensor(self.noise.weights) for one in (self, wide))
        variance = _RIDGE * (flat_gain(black) * black.gain) ** 2

        def cost(sensor: Sensor) -> Array:
            varied = without_mean(sensor.prepare(rows) * np.float32(np.sqrt(variance)), sensor)
            dual = innovation(varied, sensor, float(variance / sensor.gain**2), _STEPS)
            return np.asarray(row_dot(varied, dual)[:, 0] + 1e-30)

        ratio = cost(wider) / cost(black)
        is_black = ratio >= _TIE
        if is_black.any():  # A black border that needs an offset is no explanation.
            is_black &= ~has_offset(black.prepare(rows), black)
        return [(self, is_black), (wide, ~is_black | (ratio < _CLEAR_LOSS))]

    def crop_to_frame(self, scenes: Array, shape: Shape) -> Array:
        """Return the images, of a planar shape, that lie within scenes of the widened sensing."""
        if self.frame is None:
            return scenes
        whole = to_rows(scenes).reshape(-1, *self.sensing.image_shape)
        return to_planar(whole[(slice(None), *self.frame)], shape)


def gain_of_each_measurement(sensing: Sensing, gains: Array) -> Array | None:
    """Return the gain of the channel that each measurement sees, or None if some see several."""
    ratios = []
    for probe in 1 + np.random.RandomState(0).random_sample((2, 1, *sensing.planar_shape)):
        plain, scaled = (sensing.measure(to_rows(images)) for images in (probe, gains * probe))
        ratios.append(np.divide(scaled, plain, out=np.ones_like(plain), where=plain != 0))
    return ratios[0] if np.allclose(ratios[0], ratios[1], rtol=1e-3, atol=0) else None


Whiten: TypeAlias = Callable[[Measurements], tuple[Array, Sensor]]


def implied_range(
    measurements: Measurements,
    *,
    tail: float = 0.005,
    offset: float = 0.0,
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
    offset : float
        It is subtracted from the images while they are estimated, for precision.
    precise : bool
        Run the smooth estimate to convergence, which takes longer.
    """
    unit = float(np.abs(measurements.rows).max()) or 1.0
    data, sensor = whiten(replace(measurements, units=Units(unit, offset)))
    size = float(np.abs(data).max()) or 1.0
    estimate = Stationary().estimate if precise else Stationary().rough
    images = estimate(data / size, sensor).astype(np.float64)
    low, high = np.quantile(images, [tail, 1 - tail]) * unit * size + offset
    return float(low), float(high)


def measurement_units(
    measurements: Measurements,
    value_range: tuple[float, float] | None = None,
    *,
    scale_only: bool = False,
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
    offset = float(np.clip(0, low, high))
    if scale_only or abs(offset) <= _LEAST_OFFSET * (high - low):
        offset = 0.0
    else:
        offset = float(np.clip(0, least, most)) or offset
        low, high = implied_range(measurements, offset=offset, whiten=whiten)
    peak = max(high - offset, offset - low, 1e-6 * abs(offset)) or 1.0
    bound = max(most - offset, offset - least)
    return Units(float(bound if bound < 3 * peak else peak), offset)
