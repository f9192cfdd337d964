"""A batch of measurements with all that is known about them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from skcfa._noise.converter import check_counts
from skcfa._noise.data_term import DataTerm, data_terms
from skcfa._noise.estimate import estimate_noise, law_of_set, needs_law
from skcfa._noise.faults import has_offset
from skcfa._noise.law import NoiseLaw
from skcfa._noise.model import NoiseModel
from skcfa._priors.stationary import Stationary, smooth
from skcfa._runtime.geometry import row_dot, to_planar, to_rows
from skcfa._runtime.types import Array, Index, Shape
from skcfa._runtime.units import Units
from skcfa.sensing._base import Sensing
from skcfa.sensing._coherence import flat_gain
from skcfa.sensing._krylov import conjugate_gradients
from skcfa.sensing._sensor import Sensor, without_mean

# Borders are compared under a smooth prior. Its spectrum falls above _CORNER, in cycles per pixel,
# and _RIDGE is the variance of the noise relative to the peak of that spectrum.
_CORNER = 0.06
_RIDGE = 0.01
_STEPS = 15
# Ratios of the wide border's cost to the black border's. Above the first the black one is tried,
# and below the second the wide one. A wider scene has more freedom, whether it needs it or not.
_TIE = 0.995
_CLEAR_LOSS = 3.0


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
    #: Whether a tenth of the measurements is hidden from the solver, for ``score`` to predict.
    hold_out: bool = False
    #: Where the image lies in the scene, if the sensing has been widened.
    frame: tuple[slice, ...] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: Array) -> "Measurements":
        """Return the measurements of some of the images."""
        return replace(self, rows=self.rows[index], sensing=self.sensing.take(index))

    def _scaled(self, rows: Array) -> Array:
        """Divide rows of measurements by the scale of our units, and by their channels' gains."""
        if not np.ndim(self.units.gains):
            return rows / self.units.scale
        channels = self.sensing.channel_of_each_measurement()
        if channels is None:
            raise ValueError(
                "This sensing mixes channels that fit scaled apart. Call fit again, with it."
            )
        return np.asarray(rows / np.ravel(self.units.gains)[channels] / self.units.scale)

    @property
    def values(self) -> Array:
        """The measurements without any padding."""
        return self.rows[:, : self.sensing.n_values]

    def whiten(self) -> tuple[Array, Sensor]:
        """Return the whitened data that the solvers take, in our units, and their sensor.

        Both leave out any fault that ``fit`` found in all its measurements.
        """
        sensing = self.sensing
        weights = self.noise.weights
        rows = sensing.remove_drift(self.values)
        if np.any(self.units.offset):
            black = self.units.restore(np.zeros((1, *sensing.planar_shape)))
            rows = rows - sensing.measure(to_rows(black))
        rows = self._scaled(rows)
        whole = sensing.sensor(weights)
        fault = self.noise.usual_fault
        sensor = whole.memo.get(fault, lambda: fault.left_out_of(whole)) if fault else whole
        return sensor.prepare(rows if weights is None else rows * weights), sensor

    def estimate_noise(self, data: Array, sensor: Sensor, index: Index = slice(None)) -> NoiseModel:
        """Return the noise model of some of the images, given their whitened data and sensor."""
        rows = self._scaled(self.values)[index, : data.shape[1]]
        if self.noise.photons:
            check_counts(np.delete(rows, sensor.ignored_measurements, axis=1))
        return estimate_noise(self.noise.in_units(self.units), rows, data, sensor)

    def law_of_set(self, data: Array, sensor: Sensor) -> NoiseLaw | None:
        """Return the law that all the images follow, if a solver has any use for one."""
        if not needs_law(self.noise, sensor):
            return None
        return law_of_set(self.noise, self._scaled(self.values), data, sensor)

    def data_terms(self, data: Array, sensor: Sensor, span: float = np.inf) -> Iterator[DataTerm]:
        """Group the whitened images for the solvers, with each image that has a fault alone."""
        noise = self.noise.in_units(self.units)
        return data_terms(noise, self._scaled(self.values), data, sensor, span)

    def repaired(self) -> tuple[Array, Sensor]:
        """Return ``whiten()``, with each fault replaced by what a smooth image predicts."""
        data, sensor = self.whiten()
        for term in self.data_terms(data, sensor):
            if term.fault:
                predicted = term.all_sensor.forward(Stationary().estimate(term.data, term.sensor))
                data[term.places] = term.data + predicted - term.sensor.keep(predicted)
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
            ridge = float(variance / sensor.gain**2)
            dual = conjugate_gradients(
                lambda q: sensor.forward(smooth(sensor.adjoint(q), _CORNER, 1)) + ridge * q,
                varied,
                _STEPS,
                1e-2,
            )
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
