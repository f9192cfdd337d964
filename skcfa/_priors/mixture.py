"""The richer Gaussian priors that models which were stored in formats 1 and 2 have learned.

One is a mixture of factor analysers, ``x ~ Σ share · N(mean, loadingsᵀ loadings + tail)``, whose
components share one broad tail. The other corrects a Gaussian's estimate from training images that
resemble it. No new fit makes either.
"""

from dataclasses import dataclass

import numpy as np

from skcfa._kernels.matrix import Matrix
from skcfa._priors.empirical import EmpiricalGaussian, factor_posterior, pixel_distances
from skcfa._priors.exemplars import Exemplars
from skcfa._priors.protocols import Map
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor


@dataclass(frozen=True, eq=False)
class Mixture:
    """Arrays with an entry for each component."""

    shares: Array
    means: Array
    loadings: Array


class MixturePosterior:
    """The posterior mean of the components' low-rank parts, by Woodbury's identity.

    ``measure`` maps images to measurements in which the tail is white.
    """

    def __init__(self, mixture: Mixture, measure: Map) -> None:
        means = mixture.means
        loadings = mixture.loadings
        count, rank, _ = loadings.shape
        centres = measure(means).astype(np.float64)
        spans = measure(loadings).reshape(count, rank, -1).astype(np.float64)
        precisions = np.eye(rank) + spans @ spans.swapaxes(1, 2)
        roots = np.linalg.inv(np.linalg.cholesky(precisions))
        spans = roots @ spans
        self._project = Matrix(
            np.concatenate([centres[:, None], spans], axis=1).reshape(count * (rank + 1), -1).T
        )
        self._offsets = np.einsum("krm,km->kr", spans, centres).astype(np.float32)
        self._constants = np.log(mixture.shares) - 0.5 * (
            np.linalg.slogdet(precisions)[1] + np.sum(centres**2, axis=1)
        )
        basis = np.concatenate([means[:, None], roots @ loadings], axis=1)
        self._synthesize = Matrix(basis.reshape(count * (rank + 1), -1))

    def __call__(self, white: Array) -> Array:
        parts = self._project(white).reshape(len(white), len(self._offsets), -1).copy()
        parts[..., 1:] -= self._offsets
        evidence = self._constants + parts[..., 0] + 0.5 * np.sum(parts[..., 1:] ** 2, axis=2)
        # The components are only roughly right, so their evidence is halved.
        weights = np.exp(np.maximum((evidence - evidence.max(axis=1, keepdims=True)) / 2, -30))
        parts[..., 0] = 1
        return self._synthesize(parts * (weights / weights.sum(axis=1, keepdims=True))[..., None])


@dataclass(frozen=True, eq=False)
class RefinedGaussian(EmpiricalGaussian):
    """A Gaussian whose estimate is improved by a mixture, or by some training images."""

    mixture: Mixture | None = None
    exemplars: Array | None = None

    def tail(self) -> Array:
        """Return the covariance that remains around the mixture's estimate, if there is one."""
        if self.mixture is None:
            return self.covariance
        return np.asarray(0.2 * self.covariance * np.exp(-pixel_distances(self._shape) / 4))

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        if sensor.shared:
            posterior = self.memo.get(sensor, lambda: self._posterior(sensor, self.exemplars))
            return posterior(measurements)
        # Measuring every exemplar again for each image would cost more than it gains.
        return super().estimate(measurements, sensor)

    def _posterior(self, sensor: Sensor, examples: Array | None = None) -> Map:
        whiten, gain = factor_posterior(sensor, self.memo.get("tail", self.tail))

        def measure(images: Array) -> Array:
            return whiten(sensor.forward(images.reshape(-1, *self._shape)))

        def complete(guess: Array, white: Array) -> Array:
            """Add to a guess what the tail needs to explain the rest of the measurements."""
            rows = guess.reshape(len(guess), -1) + gain(white - measure(guess))
            return np.reshape(rows, (-1, *self._shape))

        mean = self.average[None]
        mixture = self.mixture and MixturePosterior(self.mixture, measure)
        correct = None
        if examples is not None:
            correct = Exemplars(examples, lambda images: complete(mean, measure(images)))

        def posterior(measurements: Array) -> Array:
            white = whiten(measurements)
            images = complete(mixture(white) if mixture else mean, white)
            return complete(images + correct(images), white) if correct else images

        return posterior
