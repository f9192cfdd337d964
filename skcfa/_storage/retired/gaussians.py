"""Gaussians that are also terms of the sparse prior: they give it a mean and a preconditioner."""

from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from skcfa._dictionary.preconditioner import Preconditioner
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.gram import Separable, Spectrum, dense_gram, suits_separable
from skcfa._kernels.matrix import Matrix, invert
from skcfa._priors.empirical import EmpiricalGaussian, factor_posterior, pixel_distances
from skcfa._priors.protocols import Map
from skcfa._priors.stationary import Stationary
from skcfa._priors.total_variation import TotalVariation
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.primal_dual import primal_dual
from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array, Shape
from skcfa._storage.retired.exemplars import Exemplars
from skcfa._storage.retired.mixture import Mixture, MixturePosterior
from skcfa._supervised.decoder import Decoder
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor

_FEW_VALUES = 256  # In an image, for which the whole covariance costs no more than a diagonal.
_SHARPENING_STEPS, _PROJECTIONS = 30, 10


@dataclass(frozen=True)
class Sharpened(Stationary):
    """A power law, with the edges of its first estimate restored by a little total variation.

    The errors of that estimate are unlike the filters' own, so a blend of the two beats either.
    """

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        smooth = super().estimate(measurements, sensor)
        return primal_dual(TotalVariation(), smooth, measurements, sensor, _SHARPENING_STEPS)

    def mean(self, estimate: Array, weight: float, level: float) -> Array:
        return weight * blur(estimate, 2.0) + (1 - weight) * level

    def preconditioner(
        self,
        filters: Array,
        shape: Shape,
        weight: float,
        image_step: float,
        steps: list[float],
        whole: bool = True,
    ) -> Preconditioner:
        basis = Spectrum(convolution := Convolution(filters, shape, padded=True))
        # Amplitudes fall as 1/f, level off below 0.02 cycles a pixel, and are 1 near 0.1.
        power = weight * basis.power * 0.01 / (basis.frequencies() + 0.02**2)
        return Preconditioner(convolution, basis, power, image_step, steps)


def _scaled(matrix: Matrix, factor: float, rows: Array) -> Array:
    return factor * matrix(rows)


class _DensePreconditioner(Preconditioner):
    def __init__(
        self, filters: Array, shape: Shape, covariance: Array, image_step: float, steps: list[float]
    ) -> None:
        self.convolution = Convolution(filters, shape)
        gram = dense_gram(filters, shape)
        banded, self._image_step = Matrix(gram), image_step
        self.grams: list[Map] = [partial(_scaled, banded, step) for step in steps]
        self.inverses: list[Map] = []
        for step in steps:
            system = step * gram + covariance
            system[np.diag_indices_from(system)] += image_step
            self.inverses.append(Matrix(invert(system)))

    def change(self, unexplained: Array, dual: Array, stage: int) -> Array:
        # weight · C is K⁻¹ less the other two terms, and T Tᵀ is banded where C is full.
        others = self.grams[stage](dual) + self._image_step * dual
        return np.asarray(self.inverses[stage](unexplained + others) - dual)

    def forward(self, images: Array) -> Array:
        return images.reshape(len(images), -1)

    def inverse(self, coefficients: Array) -> Array:
        return coefficients.reshape(-1, *self.convolution.grid)


@dataclass(frozen=True, eq=False)
class Enriched(EmpiricalGaussian):
    """Its first estimate may be improved by a mixture of Gaussians, or by exemplars."""

    mixture: Mixture | None = None
    exemplars: Array | None = None  # Some training images.

    def _tail(self) -> Array:
        """Return the covariance that is left around the mixture's guess, if there is one."""
        if self.mixture is None:
            return self.covariance
        return np.asarray(0.2 * self.covariance * np.exp(-pixel_distances(self._shape) / 4))

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        if not sensor.shared:
            # Measuring every exemplar afresh for each image would cost more than it gains.
            pairs = each_image(measurements, sensor)
            return np.concatenate([self._posterior(one)(y) for y, one in pairs])
        return self.memo.get(sensor, lambda: self._posterior(sensor, self.exemplars))(measurements)

    def _posterior(self, sensor: Sensor, examples: Array | None = None) -> Map:
        whiten, gain = factor_posterior(sensor, self.memo.get("tail", self._tail))

        def seen(images: Array) -> Array:
            return whiten(sensor.forward(images.reshape(-1, *self._shape)))

        mixture = self.mixture and MixturePosterior(self.mixture, seen)

        def complete(guess: Array, white: Array) -> Array:
            return np.asarray(guess.reshape(len(guess), -1) + gain(white - seen(guess))).reshape(
                -1, *self._shape
            )

        mean = self.average[None]
        exemplars = (
            None if examples is None else Exemplars(examples, lambda x: complete(mean, seen(x)))
        )

        def posterior(measurements: Array) -> Array:
            white = whiten(measurements)
            images = complete(mixture(white) if mixture else mean, white)
            return complete(images + exemplars(images), white) if exemplars else images

        return posterior

    def mean(self, estimate: Array, weight: float, level: float) -> Array:
        return np.asarray(weight * estimate + (1 - weight) * self.average)

    def preconditioner(
        self,
        filters: Array,
        shape: Shape,
        weight: float,
        image_step: float,
        steps: list[float],
        whole: bool = True,
    ) -> Preconditioner:
        scale, image_step = weight / np.diag(self.covariance).mean(), image_step + 1e-4 * weight
        if whole or self.average.size <= _FEW_VALUES or shape[1] == 1 or not suits_separable(shape):
            return _DensePreconditioner(filters, shape, self.covariance * scale, image_step, steps)
        basis = Separable(convolution := Convolution(filters, shape), image_step / max(steps))
        power = self.memo.get(filters.tobytes(), lambda: _variances(basis, self.covariance))
        return Preconditioner(convolution, basis, power * scale, image_step, steps)


def _variances(basis: Separable, covariance: Array) -> Array:
    """Return the variance of each coefficient, given the covariance of the pixels."""
    rows = basis.forward(covariance.reshape(-1, *basis.gram.shape))
    both = basis.forward(rows.reshape(covariance.shape).T.reshape(rows.shape))
    return np.diag(both.reshape(covariance.shape)).reshape(basis.gram.shape).copy()


@dataclass(frozen=True, eq=False)
class Mixed:
    """A Gaussian model whose first estimate is mixed with a decoder's."""

    gaussian: Sharpened | Enriched
    decoder: Decoder
    bounds: ValueRange
    exact: bool  # Whether the measurements are taken to have no noise.
    share: float  # The decoder's, in a mean with the Gaussian model's own estimate.

    def suits(self, shape: Shape) -> bool:
        return self.gaussian.suits(shape)

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        images = self.gaussian.estimate(measurements, sensor)
        if not self.decoder.suits(sensor):
            return images
        pixels = self.decoder(sensor.project(images, measurements), "pixels")
        images = self.bounds.project(images)
        images += self.share * (self.bounds.project(pixels.reshape(images.shape)) - images)
        for _ in range(_PROJECTIONS * self.exact):
            images = self.bounds.project(sensor.project(images, measurements))
        return images

    def mean(self, estimate: Array, weight: float, level: float) -> Array:
        return self.gaussian.mean(estimate, weight, level)

    def preconditioner(
        self,
        filters: Array,
        shape: Shape,
        weight: float,
        image_step: float,
        steps: list[float],
        whole: bool = True,
    ) -> Preconditioner:
        return self.gaussian.preconditioner(filters, shape, weight, image_step, steps, whole)


Gaussian: TypeAlias = Sharpened | Enriched | Mixed
