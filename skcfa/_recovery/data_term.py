"""The data term: measurements, their sensor, what is left out of them, and their noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skcfa._priors.stationary import Stationary
from skcfa._recovery.held_out import HeldOut
from skcfa._recovery.noise import (
    check_counts,
    noise_map,
    photon_level,
    rounding,
    shot_noise,
    variances,
)
from skcfa._recovery.nuisances import Batch, Fault, find_faults, innovation, offsets
from skcfa._recovery.plug_and_play import DenoiserRecovery, suits_message_passing
from skcfa._runtime.geometry import blur, planar_shape, row_dot, to_planar, to_rows
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.units import Units
from skcfa.sensing._camera import Camera
from skcfa.sensing._coherence import flat_gain
from skcfa.sensing._per_image import each_image
from skcfa.sensing._resolve import PerImage
from skcfa.sensing._sensor import Sensor, without_mean
from skcfa.sensing._subsets import LeavingOut

_RIDGE, _STEPS = 0.01, 15
# Ratios of the borders' costs, wide over narrow. A wider scene has more freedom, needed or not.
_TIE, _DOUBT = 0.995, 3.0
_PEDESTAL = 1.0  # Spans between first estimates and zero. Those are narrower than the images.


class DataTerm(NamedTuple):
    """That of some images which share their sensing, their faults and their kind of noise."""

    images: Array  # Their places in the batch.
    read: Array  # Their measurements, with nothing left out.
    whole: Sensor
    sensor: Sensor  # It is blind to the fault.
    fault: Fault | None
    least_noise: float  # That of rounding, in the user's measurements of our images.
    counts: Array | None  # For one image's photons: the user's measurements, at our scale.

    @property
    def data(self) -> Array:
        """The measurements that are heeded."""
        return self.sensor.keep(self.read) if self.fault else self.read

    @property
    def left_out(self) -> Array:
        """Which of the user's measurements are not."""
        return self.fault.measurements if self.fault else np.zeros(0, int)

    def offset(self, image: Array) -> float:
        """Return the constant, or its real part, that one image leaves in its measurements."""
        if not (self.fault and self.fault.offset) or self.whole.offsets is None:
            return 0.0
        pair = self.whole.offsets, self.whole.restore(self.read - self.whole.forward(image))
        constants, left = (np.delete(a, self.left_out, axis=1).T for a in pair)
        return float(np.linalg.lstsq(constants, left, rcond=None)[0][0, 0])

    def tell(self, recovery: DenoiserRecovery) -> DenoiserRecovery:
        """Return the recovery, told all that is known of the noise."""
        if self.counts is None:
            return replace(recovery, least_noise=self.least_noise)
        data, sensor = self.data, self.sensor
        found = float(recovery(data, sensor).errors[0, 1] * np.mean(sensor.gain))
        recovery = recovery.with_noise(
            photon_level(np.delete(self.counts, self.left_out, 1), found)
        )
        return self.mapped(recovery)

    def mapped(self, recovery: DenoiserRecovery) -> DenoiserRecovery:
        """Return the recovery, told where the photons' noise is strong, unless it is mixed."""
        if suits_message_passing(self.sensor):
            return recovery
        first = blur(recovery(self.data, self.sensor).images, 1.0)
        expected = self.counts + self.whole.restore(self.whole.forward(first) - self.read)
        return replace(recovery, noise_map=noise_map(variances(expected), self.whole))


@dataclass(frozen=True)
class Measurements:
    """The user's measurements of a batch of images, and how they were taken."""

    camera: Camera
    rows: Array
    image_shape: ImageShape
    units: Units
    per_image: PerImage = None
    photons: bool = False
    scored: bool = False  # Whether a tenth of them is held out, for ``score``.
    frame: tuple[slice, ...] | None = None  # Where the image lies, if the camera's scene is wider.

    def take(self, index: Array) -> "Measurements":
        """Return those of some of the images."""
        sensing = self.per_image and [self.per_image[i] for i in index]
        return replace(self, rows=self.rows[index], per_image=sensing)

    def observe(self) -> tuple[Array, Sensor]:
        """Return them as the solvers take them, and their sensor."""
        problem = self.image_shape, self.per_image
        seen = self.camera.observe(self.camera.normalize(self.rows, self.units, *problem), *problem)
        return ((held := HeldOut(*seen)).data, held.sensor) if self.scored else seen

    def terms(
        self, data: Array, sensor: Sensor, span: float = np.inf, noise: float = 0.0
    ) -> Iterator[DataTerm]:
        """Yield data terms that cover the batch, given ``observe()``, the pixels' ``span`` and any
        ``noise`` that was stated."""
        rows, groups = self.rows / self.units.scale, [(data, sensor)]
        groups = groups if sensor.shared else each_image(data, sensor)
        for places, (y, one) in zip(
            np.split(np.arange(len(rows)), len(groups)), groups, strict=True
        ):
            least = rounding(counts := rows[places, : y.shape[1]])
            known = shot_noise(counts) if self.photons else np.maximum(least[:, None], noise)
            faults = {fault.image: fault for fault in find_faults(Batch(y, one, span, known))}
            # An image with faults or photons is alone, and the others are together.
            keys = [
                (level, i if self.photons or i in faults else -1) for i, level in enumerate(least)
            ]
            for level, i in dict.fromkeys(keys):
                some, fault = np.flatnonzero([key == (level, i) for key in keys]), faults.get(i)
                heeded = LeavingOut(one, fault.measurements, fault.offset) if fault else one
                photons = counts[some] if self.photons else None
                term = DataTerm(places[some], y[some], one, heeded, fault, float(level), photons)
                if photons is not None:
                    check_counts(np.delete(photons, term.left_out, 1))
                yield term

    def repaired(self) -> tuple[Array, Sensor]:
        """Return ``observe()``, with what a smooth image predicts in place of what is left out."""
        data, sensor = self.observe()
        for term in self.terms(data, sensor):
            if term.fault:
                predicted = term.whole.forward(Stationary().estimate(term.data, term.sensor))
                data[term.images] = term.data + predicted - term.sensor.keep(predicted)
        return data, sensor

    def widest(self) -> "Measurements":
        """Return them as those of all that they see, which a blur takes past the frame."""
        if self.per_image or self.scored or (wider := self.camera.wider()) is None:
            return self
        return replace(self, camera=wider[0], image_shape=wider[0].image_shape, frame=wider[1])

    def borders(self) -> list[tuple["Measurements", Array]]:
        """Return them with each border that is worth trying, and the images for which it is.

        A real scene has light past the frame, and a simulated one none. The likelier border is the
        one with which a smooth scene explains the measurements more cheaply, and with no offset.
        """
        if (wide := self.widest()) is self:
            return [(self, np.ones(len(self.rows), bool))]
        rows, costs = self.rows / (np.abs(self.rows).max(axis=1, keepdims=True) + 1e-300), []
        problems = [one.camera.observe(rows, one.image_shape) for one in (self, wide)]
        variance = _RIDGE * (flat_gain(problems[0][1]) * problems[0][1].gain) ** 2
        for data, sensor in problems:
            varied = without_mean(data * np.float32(np.sqrt(variance)), sensor)
            dual = innovation(varied, sensor, float(variance / sensor.gain**2), _STEPS)
            costs.append(row_dot(varied, dual)[:, 0] + 1e-30)
        dark = costs[1] >= _TIE * costs[0]
        for fault in offsets(Batch(*problems[0], np.inf, np.zeros(1))) if dark.any() else ():
            dark[fault.image] = False
        return [(self, dark), (wide, ~dark | (costs[1] < _DOUBT * costs[0]))]

    def in_frame(self, scenes: Array, image_shape: ImageShape) -> Array:
        """Return the part of some planar scenes that lies in the frame, which has a shape."""
        if self.frame is None:
            return scenes
        whole = to_rows(scenes).reshape(-1, *self.camera.sensing.image_shape)  # type: ignore[union-attr]
        return to_planar(whole[(slice(None), *self.frame)], planar_shape(image_shape))


def implied_units(
    measurements: Measurements,
    observe: Callable[[Measurements], tuple[Array, Sensor]],
    given: tuple[float, float] | None,
) -> Units:
    """Return units in which the measured images peak at about 1, above any pedestal.

    ``observe`` is a method of ``Measurements``, and ``given`` is the user's range.
    """

    def ends(offset: float) -> Array:
        unit = float(np.abs(measurements.rows).max()) or 1.0
        data, sensor = observe(replace(measurements, units=Units(unit, offset)))
        size = float(np.abs(data).max()) or 1.0
        estimate = Stationary().rough(data / size, sensor).astype(np.float64)
        return np.asarray(np.quantile(estimate, [0.005, 0.995]) * unit * size + offset)

    (low, high), (first, last) = ends(0.0), given or (-np.inf, np.inf)
    if max(first - high, low - last, (high - low) - 4 * (last - first)) > 0.1 * (last - first):
        raise ValueError(
            f"The measurements imply pixels from about {low:.3g} to {high:.3g}, far outside "
            f"value_range={given}. Give it in the sensing's units."
        )
    offset = float(np.clip(0, low, high))
    if offset := offset * (abs(offset) > _PEDESTAL * (high - low)):
        low, high = ends(offset := float(np.clip(0, first, last)) or offset)
    peak = max(high - offset, offset - low, 1e-6 * abs(offset)) or 1.0
    limit = max(last - offset, offset - first)
    return Units(float(limit if limit < 3 * peak else peak), float(offset))
