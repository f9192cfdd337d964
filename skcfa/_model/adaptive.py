"""Recovery with a weighted sum of simple priors: ``x = mean + T z + e``, within a range."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from skcfa._model.coding import Coding, fingerprint
from skcfa._noise.gaussian import GaussianNoise
from skcfa._noise.proportional import ProportionalNoise
from skcfa._noise.protocol import Noise
from skcfa._priors.background import Background
from skcfa._priors.protocols import GaussianPrior, PixelPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.total_variation import TotalVariation
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.types import Array, Shape
from skcfa._solvers.admm import Settings, Solution, solve
from skcfa._solvers.primal_dual import primal_dual
from skcfa._solvers.split import ImageStep, WatchedStep
from skcfa.sensing._sensor import Sensor

_Step = TypeVar("_Step", bound=ImageStep)

_SHARPENING_STEPS, _FLATTENING_STEPS = 30, 100
_RELAXATION = 1.95


@dataclass(frozen=True)
class Sharpened(Stationary):
    """A power law, with the edges of its first estimate restored by a little total variation.

    The errors of that estimate are unlike the filters' own, so a blend of the two beats either.
    """

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        smooth = super().estimate(measurements, sensor)
        return primal_dual(TotalVariation(), smooth, measurements, sensor, _SHARPENING_STEPS)


@dataclass(frozen=True, eq=False)
class AdaptiveRecovery:
    """The terms and their weights, for images whose peak is 1, in the units where η is 1."""

    filters: Array
    coding: Coding
    gaussian: GaussianPrior
    bounds: ValueRange = ValueRange()
    background: Background = Background()
    noise: Noise = GaussianNoise()
    gaussian_weight: float = 0.0  # The factor on the covariance of e.
    mean_weight: float = 0.0  # How far the mean moves to the first estimate.
    reweighting: float = 0.0  # Of the codes' thresholds.
    blend: float = 0.0  # The first estimate's share in the result; at 1, nothing else runs.
    image_step: float = 1.0
    max_iter: float = np.inf  # Past this, the images gain nothing, or get worse.
    tol_factor: float = 1.0  # A rough recovery need not settle as finely.
    noise_weight: float = 0.0  # The variance that suits noise of deviation 1; 0 if it is not known.
    flattening: float = 0.0  # The share of ``flattened`` in the result.
    whole_covariance: bool = True  # Else the iterations may keep only its diagonal.
    stride: int = 1  # Iterations of the image, 1 or 2, for each of the codes, which costs more.

    def with_coding(self, filters: Array, coding: Coding) -> "AdaptiveRecovery":
        coding = replace(coding, eta=coding.eta or self.coding.eta)
        return replace(self, filters=filters, coding=coding)

    def with_bounds(self, bounds: ValueRange) -> "AdaptiveRecovery":
        return replace(self, bounds=bounds)

    def with_noise(self, level: float | None) -> "AdaptiveRecovery | None":
        if not self.noise_weight:
            return None
        if level is None and not isinstance(self.noise, ProportionalNoise):
            return replace(self, noise=GaussianNoise(dual_bound=1 / self.noise_weight))
        # The first estimate takes the measurements as exact.
        blend = 0.0 if level else self.blend
        noise = self.noise
        noise = (
            noise if isinstance(noise, ProportionalNoise) else ProportionalNoise(self.noise_weight)
        )
        return replace(self, noise=replace(noise, level=level), blend=blend)

    def for_shape(self, shape: Shape) -> "AdaptiveRecovery":
        """Statistics that were learned pixel by pixel say nothing about images of another size."""
        if self.gaussian.suits(shape):
            return self
        generic = replace(self, gaussian=Sharpened(), blend=0.0, max_iter=np.inf)
        return replace(generic, gaussian_weight=10.0, mean_weight=float(not self.background.weight))

    def _pixel_priors(self) -> list[PixelPrior]:
        return [self.background, self.bounds] if self.background.weight else [self.bounds]

    def flattened(self, images: Array, sensor: Sensor) -> Array:
        """Return the images of least total variation that measure as these do."""
        problem = TotalVariation(), images, sensor.forward(images), sensor, _FLATTENING_STEPS
        return primal_dual(*problem, bounds=self.bounds)

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        recovery = self.for_shape(sensor.shape)
        return recovery.refine(data, sensor, recovery.gaussian.estimate(data, sensor))

    def _settings(self) -> Settings:
        settings = self.coding.settings(self.filters)
        if len(settings.steps()) == 1:  # A schedule of η needs all its iterations.
            most = min(settings.max_iter, self.max_iter if settings.tol > 0 else np.inf)
            settings = replace(settings, max_iter=math.ceil(most / self.stride), stride=self.stride)
        if settings.stride > 1:
            settings = replace(settings, relaxation=_RELAXATION)
        # The codes are not the result, and their thresholds move too often for a working set.
        settings = replace(settings, counts_seldom=self.coding.scheduled, working_set=False)
        return replace(settings, tol=settings.tol * self.tol_factor)

    def _solve(
        self, kind: type[_Step], data: Array, sensor: Sensor, estimate: Array
    ) -> tuple[_Step, Solution]:
        filters, gaussian, settings = self.filters, self.gaussian, self._settings()
        steps, weights = settings.steps(), (self.gaussian_weight, self.image_step)
        whole = self.whole_covariance
        preconditioner = self.coding.memo.get(
            (fingerprint(filters), sensor.shape, gaussian, weights, tuple(steps), whole),
            lambda: gaussian.preconditioner(filters, sensor.shape, *weights, steps, whole),
        )
        step = kind(preconditioner, settings, self.noise, self._pixel_priors(), self.image_step)
        step.blend = self.blend
        mean = gaussian.mean(estimate, self.mean_weight, self.background.level)
        penalty = replace(self.coding.penalty, reweighting=self.reweighting)
        return step, solve(step, penalty, step.start(data, sensor, estimate, mean), sensor)

    def course(self, data: Array, sensor: Sensor, estimate: Array) -> tuple[Array, Array]:
        """Return the images at each check for convergence, and how far each had moved."""
        step, _ = self._solve(WatchedStep, data, sensor, estimate)
        images, changes = zip(*step.checks, strict=True)
        return np.array(images), np.array(changes)

    def refine(self, data: Array, sensor: Sensor, estimate: Array) -> Solution:
        """Go on from the first estimate."""
        if self.blend == 1:
            return Solution.of(self.bounds.project(estimate))
        _, solution = self._solve(ImageStep, data, sensor, estimate)
        if self.flattening:
            solution.images[:] += self.flattening * (
                self.flattened(solution.images, sensor) - solution.images
            )
        # These codes leave out the mean and e, and so would not decode to the image.
        return solution._replace(codes=np.empty((len(data), 0)))
