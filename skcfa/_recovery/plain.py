"""The candidates that need no denoiser."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._priors.stationary import Stationary
from skcfa._priors.total_variation import TotalVariation
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.first_estimate import first_estimate
from skcfa._recovery.held_out import HeldOut
from skcfa._recovery.noise import NoiseBound
from skcfa._recovery.plug_and_play import noise_in
from skcfa._recovery.primal_dual import primal_dual
from skcfa._runtime.geometry import image_deviation
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_Plain = TypeVar("_Plain", bound="PlainRecovery")
_NOISE_SHARE = 0.4  # Of its bound. The rest of the error in what is held out is the prior's.
_PEAK = 4  # Standard deviations of an image.
_SLOPE = 0.4  # The typical difference of neighbours, in those: the Laplace prior's scale.


@dataclass(frozen=True)
class PlainRecovery(ABC):
    """It estimates the images twice: first to see how well they predict, which bounds the noise."""

    name: ClassVar[str]
    bounds: ValueRange
    noise: float | None

    @abstractmethod
    def estimate(self, data: Array, sensor: Sensor, noise: Array) -> Array:
        """Return the images, given the deviation of each one's noise."""

    def with_noise(self: _Plain, level: float | None) -> _Plain:
        return replace(self, noise=level)

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        held = HeldOut(data, sensor, just_enough=True)
        given = noise_in(data, sensor, self.noise)
        noise = np.zeros((len(data), 1), np.float32) if given is None else given
        bound = NoiseBound(held, data, given, 0.0)
        bound.lower(trial := self.estimate(held.data, held.sensor, noise))
        noise = bound.share(_NOISE_SHARE)
        return held.reported(Solution.of(self.estimate(data, sensor, noise)), trial, noise)


class SpectrumRecovery(PlainRecovery):
    """The first estimate as a candidate of its own: of pure tones, it is nearly exact."""

    name = "spectra"

    def estimate(self, data: Array, sensor: Sensor, noise: Array) -> Array:
        return self.bounds.project(first_estimate(data, sensor, noise))


@dataclass(frozen=True)
class VariationRecovery(PlainRecovery):
    """Total variation, which assumes the least."""

    name = "total variation"
    max_iter: int = 800

    def estimate(self, data: Array, sensor: Sensor, noise: Array) -> Array:
        deviation = image_deviation(start := Stationary().denoised(data, sensor, noise))
        weight = noise[..., None, None] ** 2 / (_SLOPE * deviation)
        arguments = TotalVariation(), start, data, sensor, self.max_iter
        return primal_dual(*arguments, weight=weight, peak=_PEAK * deviation, bounds=self.bounds)
