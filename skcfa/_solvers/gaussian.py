"""The Gaussian part of the model, and the first estimate that it gives of an image."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, linalg

from skcfa._cache import Cache
from skcfa._convolution.gram import Spectrum, dense_gram
from skcfa._convolution.matrix import Matrix
from skcfa._convolution.operator import Convolution
from skcfa._geometry import blur, row_dot
from skcfa._solvers.closed_form import invert, measure_covariance
from skcfa._solvers.exemplars import Exemplars
from skcfa._solvers.total_variation import minimize_variation
from skcfa._typing import Array, Shape
from skcfa.sensing._sensor import Sensor, conjugate_gradients

#: The most values that an image may have for N-by-N matrices to be used.
DENSE_LIMIT = 4096

Map = Callable[[Array], Array]

_MODELS = Cache(2)
_SHARPENING_STEPS = 30


class Metric(ABC):
    """The products that the split step needs, in a basis where they are cheap."""

    convolution: Convolution
    inverses: list[Map]  # K = (T Tᵀ · length + g·C + freedom)⁻¹, for each length of step.

    @abstractmethod
    def change(self, unexplained: Array, dual: Array, stage: int) -> Array:
        """Return ``K (unexplained - g·C dual)``."""

    def forward(self, images: Array) -> Array:
        """Return the images' coefficients in the basis."""
        return images.reshape(len(images), -1)

    def inverse(self, coefficients: Array) -> Array:
        """Undo ``forward``."""
        return coefficients.reshape(-1, *self.convolution.grid)


class Gaussian(ABC):
    """A Gaussian model of images."""

    #: Names the model in caches.
    token = ""

    @abstractmethod
    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        """Return the mean image given the measurements."""

    @abstractmethod
    def centre(self, estimate: Array, trust: float, background: float) -> Array:
        """Return the mean of the full model; ``trust`` moves it towards the first estimate."""

    @abstractmethod
    def metric(
        self, filters: Array, shape: Shape, weight: float, freedom: float, lengths: list[float]
    ) -> Metric:
        """Factor the split step for a Gaussian part of covariance ``weight · C``."""


class _SpectralMetric(Metric):
    def __init__(
        self, filters: Array, shape: Shape, weight: float, freedom: float, lengths: list[float]
    ) -> None:
        self.convolution = Convolution(filters, shape, padded=True)
        self._basis = basis = Spectrum(self.convolution)
        # Amplitudes fall as 1/f, level off below 0.02 cycles a pixel, and are 1 near 0.1.
        power = weight * basis.power * 0.01 / (basis.frequencies() + 0.02**2)
        self._power = power.astype(np.float32)
        self.inverses = [
            (1 / (length * basis.gram + power + freedom)).astype(np.float32).__mul__
            for length in lengths
        ]

    def change(self, unexplained: Array, dual: Array, stage: int) -> Array:
        return self.inverses[stage](unexplained - self._power * dual)

    def forward(self, images: Array) -> Array:
        return self._basis.forward(images)

    def inverse(self, coefficients: Array) -> Array:
        return self._basis.inverse(coefficients)


class Stationary(Gaussian):
    """A power law, the same everywhere in the image: it needs no training and suits any size."""

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        channels, h, w = sensor.shape
        flat = sensor.forward(np.ones((len(measurements), *sensor.shape), np.float32))
        weighted = sensor.solve(flat)
        level = row_dot(weighted, measurements) / (row_dot(weighted, flat) + 1e-6)
        # A spectrum that is flat over the band that the measurements determine keeps the system
        # well conditioned, so a few steps solve it.
        corner = 0.17 * min(sensor.csr, 1) ** (0.5 if h > 1 else 1)
        frequencies = (np.arange(h)[:, None] / (2 * h)) ** 2 + (np.arange(w) / (2 * w)) ** 2
        power = ((1 + frequencies / corner**2) ** -2).astype(np.float32)

        def spread(q: Array) -> Array:
            images = sensor.adjoint(q)
            if channels > 1:  # Channels mostly vary together.
                images = 0.1 * images + 0.9 * images.mean(axis=1, keepdims=True)
            coefficients = power * fft.dctn(images, axes=(2, 3), norm="ortho")
            return np.asarray(fft.idctn(coefficients, axes=(2, 3), norm="ortho"))

        q = conjugate_gradients(
            lambda q: sensor.forward(spread(q)) + 1e-4 * q,
            measurements - level * flat,
            steps=25,
            tolerance=1e-3,
            precondition=sensor.solve,
        )
        return np.asarray(level[..., None, None] + spread(q))

    def centre(self, estimate: Array, trust: float, background: float) -> Array:
        return trust * blur(estimate, 2.0) + (1 - trust) * background

    def metric(
        self, filters: Array, shape: Shape, weight: float, freedom: float, lengths: list[float]
    ) -> Metric:
        return _SpectralMetric(filters, shape, weight, freedom, lengths)


class Sharpened(Stationary):
    """The same, with the edges of its first estimate restored by a little total variation.

    The errors of that estimate are unlike the filters' own, so a blend of the two beats either.
    """

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        smooth = super().estimate(measurements, sensor)
        return minimize_variation(smooth, measurements, sensor, _SHARPENING_STEPS)


def _distances(shape: Shape) -> Array:
    _, down, across = np.indices(shape, np.float32).reshape(3, -1)
    return np.asarray(np.hypot(down[:, None] - down, across[:, None] - across))


class _DenseMetric(Metric):
    def __init__(
        self, filters: Array, shape: Shape, covariance: Array, freedom: float, lengths: list[float]
    ) -> None:
        self.convolution = Convolution(filters, shape)
        gram = dense_gram(filters, shape)
        self._gram, self._freedom, self._lengths = Matrix(gram), freedom, lengths
        self.inverses = []
        for length in lengths:
            system = length * gram + covariance
            system[np.diag_indices_from(system)] += freedom
            self.inverses.append(Matrix(invert(system)))

    def change(self, unexplained: Array, dual: Array, stage: int) -> Array:
        # g·C is K⁻¹ less the other two terms, and T Tᵀ is banded where C is full.
        others = self._lengths[stage] * self._gram(dual) + self._freedom * dual
        return np.asarray(self.inverses[stage](unexplained + others) - dual)


class Learned(Gaussian):
    """The mean and covariance of small aligned images, with perhaps a mixture to start from.

    ``statistics`` holds a unique ``token``, ``mean`` (an image), ``factors`` F with sample
    covariance FᵀF, ``jitter`` and ``reach`` (in pixels), and for a mixture each component's
    ``shares``, ``means`` and ``loadings``. The components have one broad tail in common, so only
    their loadings differ. In place of a mixture it may hold ``exemplars``, some training images.
    """

    def __init__(self, statistics: dict[str, Any]) -> None:
        self.statistics, self.token = statistics, statistics["token"]
        self._shape: Shape = statistics["mean"].shape
        self._estimators = Cache(2)

    def __reduce__(self) -> tuple[Any, ...]:
        return gaussian_of, (self.statistics,)

    @cached_property
    def covariance(self) -> Array:
        """The sample covariance, averaged over small shifts and tapered with distance."""
        factors, jitter = self.statistics["factors"], self.statistics["jitter"]
        sample = (
            (factors.T.astype(np.float64) @ factors).astype(np.float32).reshape(self._shape * 2)
        )
        for axis in (1, 2):
            index = np.arange(self._shape[axis])
            shifted = (np.clip(index + s, 0, index[-1]) for s in range(-jitter, jitter + 1))
            sample = sum(sample.take(i, axis).take(i, axis + 3) for i in shifted) / (2 * jitter + 1)
        distances = _distances(self._shape)
        sample = sample.reshape(distances.shape) * np.exp(-distances / self.statistics["reach"])
        # What a small sample never showed is not thereby impossible.
        floor = 2e-3 * max(float(np.diag(sample).mean()), 1e-8)
        sample += floor * np.exp(-distances / 4)
        sample[np.diag_indices_from(sample)] += 0.05 * floor
        return np.asarray(sample)

    @cached_property
    def _tail(self) -> Array:
        if "loadings" not in self.statistics:
            return self.covariance
        return np.asarray(0.2 * self.covariance * np.exp(-_distances(self._shape) / 4))

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        if not sensor.shared:
            rows = (slice(i, i + 1) for i in range(len(measurements)))
            # Measuring every exemplar afresh for each image would cost more than it gains.
            return np.concatenate([self._posterior(sensor.take(r))(measurements[r]) for r in rows])
        examples = self.statistics.get("exemplars")
        return self._estimators.get(sensor, lambda: self._posterior(sensor, examples))(measurements)

    def _posterior(self, sensor: Sensor, examples: Array | None = None) -> Map:
        cross, gram = measure_covariance(sensor, self._tail)
        root = linalg.cholesky(gram, lower=True)
        whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
        whiten, gain = Matrix(whitener), Matrix((cross @ whitener).T)

        def seen(images: Array) -> Array:
            return whiten(sensor.forward(images.reshape(-1, *self._shape)))

        mixture = _Mixture(self.statistics, seen) if "loadings" in self.statistics else None

        def complete(guess: Array, white: Array) -> Array:
            return np.asarray(guess.reshape(len(guess), -1) + gain(white - seen(guess))).reshape(
                -1, *self._shape
            )

        mean = self.statistics["mean"][None]
        exemplars = (
            None if examples is None else Exemplars(examples, lambda x: complete(mean, seen(x)))
        )

        def posterior(measurements: Array) -> Array:
            white = whiten(measurements)
            images = complete(mixture(white) if mixture else mean, white)
            return complete(images + exemplars(images), white) if exemplars else images

        return posterior

    def centre(self, estimate: Array, trust: float, background: float) -> Array:
        return np.asarray(trust * estimate + (1 - trust) * self.statistics["mean"])

    def metric(
        self, filters: Array, shape: Shape, weight: float, freedom: float, lengths: list[float]
    ) -> Metric:
        covariance = self.covariance * (weight / np.diag(self.covariance).mean())
        return _DenseMetric(filters, shape, covariance, freedom + 1e-4 * weight, lengths)


def gaussian_of(statistics: dict[str, Any] | None) -> Gaussian:
    """Return the model of some statistics, with whatever it has already factored."""
    if statistics is None:
        return Sharpened()
    return _MODELS.get(statistics["token"], lambda: Learned(statistics))


class _Mixture:
    """The posterior mean of the components' low-rank parts, by Woodbury's identity."""

    def __init__(self, statistics: dict[str, Any], seen: Map) -> None:
        means, loadings = statistics["means"], statistics["loadings"]
        count, rank, _ = loadings.shape
        centres = seen(means).astype(np.float64)
        spans = seen(loadings).reshape(count, rank, -1).astype(np.float64)
        precisions = np.eye(rank) + spans @ spans.swapaxes(1, 2)
        roots = np.linalg.inv(np.linalg.cholesky(precisions))
        spans = roots @ spans
        self._project = Matrix(
            np.concatenate([centres[:, None], spans], axis=1).reshape(count * (rank + 1), -1).T
        )
        self._offsets = np.einsum("krm,km->kr", spans, centres).astype(np.float32)
        self._constants = np.log(statistics["shares"]) - 0.5 * (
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
