"""Recovery with a weighted sum of simple priors: ``x = mean + T z + e``, within a range."""

from dataclasses import dataclass, replace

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
from skcfa._solvers.admm import Solution, solve
from skcfa._solvers.primal_dual import primal_dual
from skcfa._solvers.split import ImageStep
from skcfa.sensing._sensor import Sensor

_SHARPENING_STEPS, _FLATTENING_STEPS = 30, 100
_COUNT_EVERY = 5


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

    def refine(self, data: Array, sensor: Sensor, estimate: Array) -> Solution:
        """Go on from the first estimate."""
        if self.blend == 1:
            return Solution.of(self.bounds.project(estimate))
        filters, gaussian = self.filters, self.gaussian
        settings = self.coding.settings(filters)
        steps, weights = settings.steps(), (self.gaussian_weight, self.image_step)
        preconditioner = self.coding.memo.get(
            (fingerprint(filters), sensor.shape, gaussian, weights, tuple(steps)),
            lambda: gaussian.preconditioner(filters, sensor.shape, *weights, steps),
        )
        if settings.tol > 0 and len(steps) == 1:
            settings = replace(settings, max_iter=int(min(settings.max_iter, self.max_iter)))
        # Its codes are not the result, so their number need not be exact at every step.
        count_every = _COUNT_EVERY if self.coding.scheduled else 1
        settings = replace(settings, tol=settings.tol * self.tol_factor, count_every=count_every)
        step = ImageStep(
            preconditioner, settings, self.noise, self._pixel_priors(), self.image_step
        )
        step.blend = self.blend
        mean = gaussian.mean(estimate, self.mean_weight, self.background.level)
        penalty = replace(self.coding.penalty, reweighting=self.reweighting)
        solution = solve(step, penalty, step.start(data, sensor, estimate, mean), sensor)
        if self.flattening:
            solution.images[:] += self.flattening * (
                self.flattened(solution.images, sensor) - solution.images
            )
        # These codes leave out the mean and e, and so would not decode to the image.
        return solution._replace(codes=np.empty((len(data), 0)))
