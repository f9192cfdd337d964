"""The directions in which a whole capture's values are nearly independent, for any sensing.

A small problem has them exactly, as eigenvectors. In a large one the sensor's own rows stand for
them, which is right for spectra, for Walsh patterns and for repeated measurements. Where the rows
all see the same detail, the likelihood is merely flat.
"""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import fft, linalg

from skcfa._kernels.matrix import Matrix
from skcfa._noise.likelihood import (
    RATIOS,
    Variances,
    decorrelate,
    power_law_costs,
    power_law_table,
    power_laws,
)
from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor, without_mean

# A problem is small if it has at most so many measurements, and its matrix so many entries.
_MOST_MEASUREMENTS = 800
_MOST_ENTRIES = 2**21
_FEWEST_DIRECTIONS = 3
_SORTING_PROBES = 6  # The number of random images by which the rows of a large problem are sorted.
_FAINTEST = 1e-9  # Rows that see less than this share of the greatest variance are one group.
# A power law is right about a group's power only as far as this many independent values would be.
_MOST_COUNT = 40


def _cosine_transform(images: Array) -> Array:
    return np.reshape(fft.dctn(images, axes=(1, 2, 3), norm="ortho"), (len(images), -1))


@dataclass(frozen=True, eq=False)
class Eigenvectors:
    """The directions of a small problem."""

    variances: Variances
    #: From whitened measurements to their values along the directions, and back.
    project: Matrix
    expand: Matrix

    def power(self, data: Array) -> Array:
        """Return the squares along the directions, ``(n, 1, m)``."""
        return np.asarray(self.project(data)[:, None] ** 2)

    def likeliest(self, data: Array) -> tuple[Array, Array]:
        """Return the index of each image's likeliest power law, and that of its ratio."""
        power = self.power(data)
        _, fits = self.variances.fit(power / (power.mean(axis=2, keepdims=True) + 1e-30))
        laws, ratios = np.divmod(fits.reshape(len(data), -1).argmax(axis=1), len(RATIOS))
        return laws, ratios


@dataclass(frozen=True, eq=False)
class RowGroups:
    """The rows of a large problem, grouped by how much they see of a smooth image."""

    variances: Variances
    #: The rows in order of their groups, and where each group starts.
    order: Array
    starts: Array

    def power(self, data: Array) -> Array:
        """Return each group's mean square, ``(n, 1, n_groups)``."""
        return _group_means(data, self.order, self.starts)[:, None]


def _group_means(data: Array, order: Array, starts: Array) -> Array:
    sums = np.add.reduceat(data.take(order, axis=1).astype(np.float64) ** 2, starts, axis=1)
    return np.asarray(sums / np.diff(starts, append=len(order)))


@one_blas_thread()  # The products are small, and BLAS's idle threads would spin beside ours.
def _find_eigenvectors(sensor: Sensor) -> Eigenvectors | None:
    identity = np.eye(sensor.n_measurements, dtype=np.float32)
    dropped = identity - sensor.keep(identity)
    flat = sensor.flat_response() / math.sqrt(math.prod(sensor.shape))
    spanning = np.vstack([flat, dropped[np.abs(dropped).max(axis=1) > 1e-4]]).astype(np.float64)
    ignored = linalg.orth(spanning.T, rcond=1e-4)
    if len(ignored) - ignored.shape[1] < _FEWEST_DIRECTIONS:
        return None
    rows = _cosine_transform(sensor.adjoint(identity))
    basis = decorrelate(rows, ignored, sensor.shape)
    patterns = basis.T.astype(np.float32) @ rows
    count = len(patterns)
    variances = Variances(
        signal=(power_law_table(sensor.shape) @ patterns.T**2)[None],
        noise=np.ones((1, 1, count), np.float32),
        counts=np.ones(count),
        costs=power_law_costs(sensor.shape),
    )
    return Eigenvectors(variances, Matrix(basis), Matrix(basis.T))


def eigenvectors_of(sensor: Sensor) -> Eigenvectors | None:
    """Return the exact directions, if the problem is small but has a few measurements."""
    count = sensor.n_measurements
    if count > _MOST_MEASUREMENTS or count * math.prod(sensor.shape) > _MOST_ENTRIES:
        return None
    return sensor.memo.get("eigenvectors", lambda: _find_eigenvectors(sensor))


def _group_rows(sensor: Sensor) -> RowGroups:
    rng = np.random.RandomState(0)

    def measure_draw(law: Array) -> Array:
        """Measure a random image with a spectrum. Its mean is free, and so is left out."""
        signs = 2 * rng.randint(2, size=law.shape, dtype=np.int8) - 1
        image = fft.idctn(np.sqrt(law) * signs, norm="ortho")[None]
        return without_mean(sensor.forward(image), sensor)

    typical = next(islice(power_laws(sensor.shape), 2, None))
    seen = sum(measure_draw(typical)[0] ** 2 for _ in range(_SORTING_PROBES))
    octaves = np.floor(np.log2(seen / (np.max(seen) + 1e-30) + _FAINTEST))
    # A measurement is in use unless the sensor zeroes it in a probe that is nowhere near zero.
    probe = rng.uniform(1, 2, (1, sensor.n_measurements)) * rng.choice(
        [-1, 1], sensor.n_measurements
    )
    in_use = np.flatnonzero(np.abs(sensor.keep(probe.astype(np.float32))[0]) > 1e-3)
    order = in_use[np.argsort(octaves[in_use], kind="stable")]
    _, starts, sizes = np.unique(octaves[order], return_index=True, return_counts=True)
    signal = [_group_means(measure_draw(law), order, starts) for law in power_laws(sensor.shape)]
    variances = Variances(
        signal=np.stack(signal, axis=1),
        noise=np.ones((1, 1, len(sizes)), np.float32),
        # The probes are as uncertain as the data, which halves the count.
        counts=1 / (2 / sizes + 1 / _MOST_COUNT),
    )
    return RowGroups(variances, order, starts)


def directions_of(sensor: Sensor) -> Eigenvectors | RowGroups:
    """Return the best directions that can be had for a sensor that all images share."""
    return eigenvectors_of(sensor) or sensor.memo.get("row groups", lambda: _group_rows(sensor))
