"""A Gaussian whose amplitudes fall as 1/f, the same everywhere: it needs no training."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._krylov import conjugate_gradients
from skcfa.sensing._sensor import RIDGE, Sensor


@lru_cache(4)
def _power(h: int, w: int, corner: float, order: int) -> Array:
    frequencies = (np.arange(h)[:, None] / (2 * h)) ** 2 + (np.arange(w) / (2 * w)) ** 2
    return np.asarray((1 + frequencies / corner**2) ** -order, np.float32)


def smooth(images: Array, corner: float, order: int) -> Array:
    """Multiply images by a covariance whose amplitudes fall as ``f ** -order`` past a frequency."""
    if images.shape[1] > 1:  # Channels mostly vary together.
        images = 0.1 * images + 0.9 * images.mean(axis=1, keepdims=True)
    coefficients = fft.dctn(images, axes=(2, 3), norm="ortho")
    coefficients *= _power(*images.shape[2:], corner, order)
    return np.asarray(fft.idctn(coefficients, axes=(2, 3), norm="ortho"))


@dataclass(frozen=True)
class Stationary:
    """A power law, for images of any size."""

    def suits(self, shape: Shape) -> bool:
        return True

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        return self.denoised(measurements, sensor, None)

    def rough(
        self, measurements: Array, sensor: Sensor, noise: Array | None = None, steps: int = 6
    ) -> Array:
        """Return a quicker estimate, which has the right range and coarse shapes."""

        def solve(right: Array, shift: float | Array) -> Array:
            return sensor.precondition(right, np.asarray(shift + RIDGE, np.float32))

        return self._mean(measurements, sensor, noise, steps, solve)

    def denoised(self, measurements: Array, sensor: Sensor, noise: Array | None) -> Array:
        """Return the posterior mean, given the standard deviation of each image's measurements."""
        return self._mean(measurements, sensor, noise, 25, sensor.solve)

    def _mean(
        self,
        measurements: Array,
        sensor: Sensor,
        noise: Array | None,
        steps: int,
        solve: Callable[[Array, float | Array], Array],
    ) -> Array:
        """Run ``steps`` of conjugate gradients, with ``solve`` as the preconditioner."""
        flat = sensor.forward(np.ones((len(measurements), *sensor.shape), np.float32))
        weighted = solve(flat, 0.0 if noise is None else np.sign(noise))
        level = row_dot(weighted, measurements) / (row_dot(weighted, flat) + 1e-6)
        # A spectrum that is flat over the band that the measurements determine keeps the system
        # well conditioned, so a few steps solve it.
        corner = 0.17 * min(sensor.csr, 1) ** (0.5 if sensor.shape[1] > 1 else 1)

        def spread(q: Array) -> Array:
            return smooth(sensor.adjoint(q), corner, 2)

        varied = measurements - level * flat
        ridge = np.zeros((len(measurements), 1), np.float32)
        if noise is not None and noise.any():
            # The spectrum is scaled so that it predicts measurements as large as these.
            signs = np.sign(np.random.RandomState(0).randn(sensor.n_measurements))
            probe = np.broadcast_to(signs.astype(np.float32), varied.shape).copy()
            unit = row_dot(probe, sensor.forward(spread(probe)))
            total = row_dot(varied, varied)
            signal = np.maximum(total - sensor.n_measurements * noise**2, 0.03 * total)
            ridge = noise**2 * unit / (signal + 1e-30)
        q = conjugate_gradients(
            lambda q: sensor.forward(spread(q)) + (1e-4 + ridge) * q,
            varied,
            steps=steps,
            tolerance=1e-3,
            precondition=lambda q: solve(q, ridge),
        )
        return np.asarray(level[..., None, None] + spread(q))
