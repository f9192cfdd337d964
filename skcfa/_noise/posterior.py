"""The posterior mean under the priors by which the noise is estimated, for short signals.

It weighs every power law and level of noise by its likelihood, so it never magnifies noise. From a
few measurements of a smooth signal, no denoiser does better.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, special

from skcfa._noise.likelihood import Variances, per_patch, power_law_table
from skcfa._priors.stationary import Stationary
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor

_MOST_ENTRIES = 2**16  # Each power law takes a factorisation of a matrix of at most this size.
_FEWEST_MEASUREMENTS = 4
_UNUSUAL = 1e-6  # The prior chance of a power law and a level that the training set did not have.


class _Factors(NamedTuple):
    """For each power law, the eigenvectors of A C Aᵀ, their variances, and C Aᵀ times them."""

    vectors: Array
    variances: Variances
    images: Array


def _factor(sensor: Sensor) -> _Factors:
    basis = linalg.null_space(sensor.flat_response().astype(np.float64))  # The mean is free.
    patterns = sensor.adjoint(basis.T.astype(np.float32)).astype(np.float64)
    # A margin lets a signal leave its ends at a slope, as no cosine of its own DCT does.
    length = sensor.shape[2]
    padded = np.pad(patterns, [(0, 0), (0, 0), (0, 0), (length, length)])
    rows = fft.dctn(padded, axes=(1, 2, 3), norm="ortho").reshape(len(padded), -1)
    spread = rows * power_law_table(padded.shape[1:])[:, None]
    values, vectors = np.linalg.eigh(spread @ rows.T)
    values = np.maximum(values, 0)[:, None]
    # ``Variances`` scales each law's greatest variance to 1.
    spectra = vectors.swapaxes(1, 2) @ spread / (values.max(axis=2, keepdims=True) + 1e-30)
    images = fft.idctn(spectra.reshape(-1, *padded.shape), axes=(2, 3, 4), norm="ortho")
    variances = Variances(values, np.ones_like(values), np.ones(len(rows)))
    return _Factors(
        basis @ vectors, variances, images[..., length:-length].reshape(*spread.shape[:2], -1)
    )


def _analyse(data: Array, sensor: Sensor) -> tuple[_Factors, Array, Array]:
    """Return the factors, the data along their vectors, and the log-likelihood of each prior."""
    factors = sensor.memo.get("power laws", lambda: _factor(sensor))
    along = per_patch(data[:, None].astype(np.float64), factors.vectors)
    power = along**2
    _, fits = factors.variances.fit(power / (power.mean(axis=2, keepdims=True) + 1e-300))
    return factors, along, fits[:, :, 0, 0]


def _is_small(sensor: Sensor) -> bool:
    count = sensor.n_measurements
    return _FEWEST_MEASUREMENTS <= count <= _MOST_ENTRIES // max(math.prod(sensor.shape), count)


@dataclass(frozen=True, eq=False)
class PowerLawMixture:
    """A mixture of Gaussians with power-law spectra, each with several levels of white noise."""

    #: The planar shape of the signals.
    shape: Shape
    #: ``(n_laws, n_ratios)``: the prior chance of each.
    chances: Array

    @classmethod
    def fit(cls, data: Array, sensor: Sensor) -> "PowerLawMixture | None":
        """Return the mixture that a set of whitened measurements calls for, if they are few."""
        if not (sensor.shared and _is_small(sensor)):
            return None
        _, _, fits = _analyse(data, sensor)
        return cls(sensor.shape, special.softmax(fits.sum(axis=0, dtype=np.float64)) + _UNUSUAL)

    def suits(self, shape: Shape) -> bool:
        return shape == self.shape

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        if not sensor.shared:
            pairs = each_image(measurements, sensor)
            return np.concatenate([self.estimate(row, own) for row, own in pairs])
        if not _is_small(sensor):
            return Stationary().estimate(measurements, sensor)
        factors, along, fits = _analyse(measurements, sensor)
        chances = special.softmax(fits + np.log(self.chances), axis=(1, 2))
        filtered = along * per_patch(chances, 1 / factors.variances.totals[:, 0, 0])
        images = per_patch(filtered, factors.images).sum(axis=1, dtype=np.float32)
        images = images.reshape(-1, *sensor.shape)
        flat = sensor.flat_response()
        mean = row_dot(measurements - sensor.forward(images), flat) / (row_dot(flat, flat) + 1e-6)
        return np.asarray(images + mean[..., None, None])
