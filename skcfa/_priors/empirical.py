"""A Gaussian with the mean and covariance of small aligned training images.

Its first estimate may be improved by a mixture of such Gaussians, or by exemplars.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from skcfa._convolution.gram import Separable, dense_gram, suits_separable
from skcfa._convolution.matrix import Matrix, invert
from skcfa._convolution.operator import Convolution
from skcfa._priors.diagonal import DiagonalPreconditioner
from skcfa._priors.exemplars import Exemplars
from skcfa._priors.mixture import Mixture, MixturePosterior
from skcfa._priors.protocols import Map, Preconditioner
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor, measure_covariance

_FEW_VALUES = 256  # In an image, for which the whole covariance costs no more than a diagonal.


def _distances(shape: Shape) -> Array:
    _, down, across = np.indices(shape, np.float32).reshape(3, -1)
    return np.asarray(np.hypot(down[:, None] - down, across[:, None] - across))


def _scaled(matrix: Matrix, factor: float, rows: Array) -> Array:
    return factor * matrix(rows)


class _DensePreconditioner:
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
class EmpiricalGaussian:
    """Statistics that were learned pixel by pixel, and so for one size of image."""

    average: Array  # An image.
    factors: Array  # F, with sample covariance FᵀF.
    taper: float  # The distance, in pixels, over which the sample's correlations fade.
    jitter: int  # The covariance is averaged over shifts of up to this many pixels.
    mixture: Mixture | None = None
    exemplars: Array | None = None  # Some training images.
    memo: Memo = field(default_factory=lambda: Memo(8), init=False, repr=False)

    @property
    def _shape(self) -> Shape:
        return self.average.shape

    def suits(self, shape: Shape) -> bool:
        return shape == self._shape

    @property
    def covariance(self) -> Array:
        """C, which takes long to build."""
        return self.memo.get("covariance", self._regularize)

    def _regularize(self) -> Array:
        """Return the sample covariance, averaged over small shifts and tapered with distance."""
        factors, jitter = self.factors, self.jitter
        sample: Any = (
            (factors.T.astype(np.float64) @ factors).astype(np.float32).reshape(self._shape * 2)
        )
        for axis in (1, 2) if self._shape[1] > 1 else (2,):
            index = np.arange(self._shape[axis])
            shifted = (np.clip(index + s, 0, index[-1]) for s in range(-jitter, jitter + 1))
            sample = sum(sample.take(i, axis).take(i, axis + 3) for i in shifted) / (2 * jitter + 1)
        distances = _distances(self._shape)
        sample = sample.reshape(distances.shape) * np.exp(-distances / self.taper)
        # What a small sample never showed is not thereby impossible.
        floor = 2e-3 * max(float(np.diag(sample).mean()), 1e-8)
        sample += floor * np.exp(-distances / 4)
        sample[np.diag_indices_from(sample)] += 0.05 * floor
        return np.asarray(sample)

    def _tail(self) -> Array:
        """Return the covariance that is left around the mixture's guess, if there is one."""
        if self.mixture is None:
            return self.covariance
        return np.asarray(0.2 * self.covariance * np.exp(-_distances(self._shape) / 4))

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        if not sensor.shared:
            # Measuring every exemplar afresh for each image would cost more than it gains.
            return np.concatenate(
                [self._posterior(s)(y) for y, s in each_image(measurements, sensor)]
            )
        return self.memo.get(sensor, lambda: self._posterior(sensor, self.exemplars))(measurements)

    def _posterior(self, sensor: Sensor, examples: Array | None = None) -> Map:
        cross, gram = measure_covariance(sensor, self.memo.get("tail", self._tail))
        root = linalg.cholesky(gram, lower=True)
        whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
        whiten, gain = Matrix(whitener), Matrix((cross @ whitener).T)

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
        power = self.memo.get(filters.tobytes(), lambda: basis.diagonal(self.covariance))
        return DiagonalPreconditioner(convolution, basis, power * scale, image_step, steps)
