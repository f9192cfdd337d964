"""Recovery with a weighted sum of simple priors: ``x = mean + T z + e``, within a range."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skcfa._dictionary.admm import Settings, Solution, solve
from skcfa._dictionary.coding import Coding, fingerprint
from skcfa._dictionary.penalty import SparseCodes
from skcfa._dictionary.stack import Stack
from skcfa._kernels.convolution import WHOLE_MAP, Convolution
from skcfa._kernels.volume import unroll
from skcfa._priors.total_variation import TotalVariation
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.primal_dual import primal_dual
from skcfa._runtime.types import Array, Shape
from skcfa._storage.retired.background import Background
from skcfa._storage.retired.coding import UnscheduledCoding
from skcfa._storage.retired.gaussians import Gaussian, Sharpened
from skcfa._storage.retired.image_step import ImageStep
from skcfa._storage.retired.iterations import blur_cells
from skcfa._storage.retired.noise import GaussianNoise, ProportionalNoise
from skcfa.sensing._sensor import Sensor

_FLATTENING_STEPS = 100
_RELAXATION = 1.95
_CELL_BITS = 2


@dataclass(frozen=True)
class _Reweighted(SparseCodes):
    """Weights of ``1 / (1 + nearby |z| / reweighting)``: edges and texture come in clusters."""

    reweighting: float = 0.0

    @property
    def cell_bits(self) -> int:
        return _CELL_BITS if self.reweighting else WHOLE_MAP

    def reweight(self, convolution: Convolution, codes: Array, weights: Array) -> Array:
        if not self.reweighting:
            return weights
        nearby = blur_cells(convolution.activity(codes, _CELL_BITS)) / 4**_CELL_BITS
        return np.asarray(1 / (1 + nearby / self.reweighting))


@dataclass(frozen=True, eq=False)
class AdaptiveRecovery:
    """The terms and their weights, for images whose peak is 1, in the units where η is 1."""

    filters: Array
    coding: Coding
    gaussian: Gaussian
    bounds: ValueRange = ValueRange()
    background: Background = Background()
    noise: GaussianNoise | ProportionalNoise = GaussianNoise()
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
    emphasis: Array | float = 1.0  # A factor on each of the Model's filters.
    first_layer_only: bool = False

    def with_dictionary(self, stack: Stack, coding: Coding, channels: int) -> "AdaptiveRecovery":
        first = unroll(stack.filters[0].astype(np.float32), channels)
        filters = first if self.first_layer_only else stack.dictionary(channels) * self.emphasis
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

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        recovery = self.for_shape(sensor.shape)
        return recovery._refine(data, sensor, recovery.gaussian.estimate(data, sensor))

    def _settings(self) -> Settings:
        settings = self.coding.settings(self.filters)
        if len(settings.steps()) == 1:  # A schedule of η needs all its iterations.
            most = min(settings.max_iter, self.max_iter if settings.tol > 0 else np.inf)
            settings = replace(settings, max_iter=math.ceil(most / self.stride), stride=self.stride)
        if settings.stride > 1:
            settings = replace(settings, relaxation=_RELAXATION)
        # The codes are not the result, and their thresholds move too often for a working set.
        seldom = not isinstance(self.coding, UnscheduledCoding)
        settings = replace(settings, counts_seldom=seldom, working_set=False)
        return replace(settings, tol=settings.tol * self.tol_factor)

    def _refine(self, data: Array, sensor: Sensor, estimate: Array) -> Solution:
        if self.blend == 1:
            return Solution.of(self.bounds.project(estimate))
        filters, gaussian, settings = self.filters, self.gaussian, self._settings()
        steps, weights = settings.steps(), (self.gaussian_weight, self.image_step)
        whole = self.whole_covariance
        preconditioner = self.coding.memo.get(
            (fingerprint(filters), sensor.shape, gaussian, weights, tuple(steps), whole),
            lambda: gaussian.preconditioner(filters, sensor.shape, *weights, steps, whole),
        )
        terms = self.noise, self.background, self.bounds
        step = ImageStep(preconditioner, settings, *terms, self.image_step, self.blend)
        mean = gaussian.mean(estimate, self.mean_weight, self.background.level)
        penalty = _Reweighted(**vars(self.coding.penalty), reweighting=self.reweighting)
        images = solve(step, penalty, step.begin(data, sensor, estimate, mean), sensor).images
        if self.flattening:
            problem = TotalVariation(), images, sensor.forward(images), sensor, _FLATTENING_STEPS
            images += self.flattening * (primal_dual(*problem, bounds=self.bounds) - images)
        return Solution.of(images)._replace(errors=step.duals)
