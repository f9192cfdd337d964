"""A Gaussian with the mean and covariance of small aligned training images."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from skcfa._kernels.matrix import Matrix
from skcfa._priors.protocols import Map
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor, measure_covariance


def pixel_distances(shape: Shape) -> Array:
    """Return the distance between each two values of an image."""
    _, down, across = np.indices(shape, np.float32).reshape(3, -1)
    return np.asarray(np.hypot(down[:, None] - down, across[:, None] - across))


def factor_posterior(sensor: Sensor, covariance: Array) -> tuple[Matrix, Matrix]:
    """Return two matrices: one whitens measurements, and one maps those to the posterior mean."""
    cross, gram = measure_covariance(sensor, covariance)
    root = linalg.cholesky(gram, lower=True)
    whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
    return Matrix(whitener), Matrix((cross @ whitener).T)


@dataclass(frozen=True, eq=False)
class EmpiricalGaussian:
    """Statistics that were learned pixel by pixel, and so for one size of image."""

    average: Array  # The mean image.
    factors: Array  # F, with sample covariance FᵀF.
    taper: float  # The distance, in pixels, over which the sample's correlations fade.
    jitter: int  # The covariance is averaged over shifts of up to this many pixels.
    memo: Memo = field(default_factory=lambda: Memo(8), init=False, repr=False)

    @property
    def _shape(self) -> Shape:
        return self.average.shape

    def suits(self, shape: Shape) -> bool:
        return shape == self._shape

    @property
    def covariance(self) -> Array:
        """The covariance of the pixels. It is slow to build, and so is kept."""
        return self.memo.get("covariance", self._regularize)

    def _regularize(self) -> Array:
        """Return the sample covariance, averaged over small shifts and tapered with distance."""
        factors = self.factors
        jitter = self.jitter
        sample: Any = (
            (factors.T.astype(np.float64) @ factors).astype(np.float32).reshape(self._shape * 2)
        )
        for axis in (1, 2) if self._shape[1] > 1 else (2,):
            index = np.arange(self._shape[axis])
            shifted = (np.clip(index + s, 0, index[-1]) for s in range(-jitter, jitter + 1))
            sample = sum(sample.take(i, axis).take(i, axis + 3) for i in shifted) / (2 * jitter + 1)
        distances = pixel_distances(self._shape)
        sample = sample.reshape(distances.shape) * np.exp(-distances / self.taper)
        # A small sample misses much that is possible, so no direction is left with zero variance.
        floor = 2e-3 * max(float(np.diag(sample).mean()), 1e-8)
        sample += floor * np.exp(-distances / 4)
        sample[np.diag_indices_from(sample)] += 0.05 * floor
        return np.asarray(sample)

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        if not sensor.shared:
            pairs = each_image(measurements, sensor)
            return np.concatenate([self._posterior(one)(y) for y, one in pairs])
        return self.memo.get(sensor, lambda: self._posterior(sensor))(measurements)

    def _posterior(self, sensor: Sensor) -> Map:
        whiten, gain = factor_posterior(sensor, self.covariance)
        mean = self.average[None]
        centre = whiten(sensor.forward(mean))
        return lambda data: mean + gain(whiten(data) - centre).reshape(-1, *self._shape)
