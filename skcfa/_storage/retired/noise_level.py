"""The level of white noise in one image's measurements, as format 2 estimated it.

Where A all but ignores some directions, as a blur or a repeated pattern does, those hold only
noise. Where it only weakens them, noise shows as a floor under the weakest.

Otherwise the measurements are split along the eigenvectors of A C Aᵀ, with C a 1/f spectrum.
An image's power falls at least as fast as the eigenvalues do, so two bands of them show any floor
that noise adds. The split is Lanczos's, so A is needed only through its products.
"""

from typing import NamedTuple

import numpy as np

from skcfa._recovery.noise import ignored_directions, ignored_part, white_noise
from skcfa._recovery.nuisances import smooth_gram
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._storage.retired.sensings import is_pointwise
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor, without_mean

_NODES = 40
_STEEPNESS = 1.3  # Of the flattest spectrum that is taken for an image's, as a power of C.
_PLAIN = 1.5
_FEWEST_WEAK = 16
_SHARE, _QUANTILE = 0.4, 0.5244  # This share of a standard normal variable is smaller than that.


class _Split(NamedTuple):
    eigenvalues: Array  # (n, nodes)
    amplitudes: Array  # (n, nodes): the measurements' component along each Ritz vector.
    vectors: Array  # (n, nodes, nodes), in the basis.
    basis: Array  # (n, nodes, M)


def _lanczos(data: Array, sensor: Sensor) -> _Split:
    basis = np.zeros((len(data), _NODES, data.shape[1]), np.float32)
    matrix, vector = np.zeros((len(data), _NODES, _NODES)), data
    for j in range(_NODES):
        basis[:, j] = vector / np.sqrt(row_dot(vector, vector) + 1e-30)
        vector = smooth_gram(basis[:, j], sensor)
        for _ in range(2):
            overlaps = basis[:, : j + 1] @ vector[..., None]
            vector = vector - (overlaps.swapaxes(1, 2) @ basis[:, : j + 1])[:, 0]
            matrix[:, j, : j + 1] += overlaps[..., 0]
    eigenvalues, vectors = np.linalg.eigh(matrix)
    amplitudes = vectors[:, 0] * np.sqrt(row_dot(data, data))
    return _Split(np.maximum(eigenvalues, 1e-9), amplitudes, vectors, basis)


def _quantile(values: Array, counts: Array, share: float) -> float:
    order = np.argsort(values)
    return float(np.interp(share * counts.sum(), np.cumsum(counts[order]), values[order]))


class _Band:
    """The directions around one quantile of the eigenvalues, calibrated on white noise."""

    def __init__(self, sensor: Sensor, white: _Split, share: float, order: int) -> None:
        values, counts = white.eigenvalues.ravel(), white.amplitudes.ravel() ** 2 / len(white.basis)
        self._centre, self._order = _quantile(values, counts, share), order
        passed = self._response(values) ** 2
        self._gain = counts @ passed / counts.sum()
        #: The power that the flattest image puts in the band, up to a factor.
        self.expected = counts @ (passed * values**_STEEPNESS) / (counts @ passed)
        self._spread = 2 * (counts @ passed**2) / (counts @ passed) ** 2

    def _response(self, eigenvalues: Array) -> Array:
        return np.asarray(
            (eigenvalues / self._centre) ** self._order / (1 + (eigenvalues / self._centre) ** 3)
        )

    def power(self, split: _Split, sensor: Sensor, robust: bool) -> tuple[Array, Array]:
        """Return the variance of white noise that would fill the band as much, and its own."""
        mix = split.vectors @ (split.amplitudes * self._response(split.eigenvalues))[..., None]
        part = (mix.swapaxes(1, 2).astype(np.float32) @ split.basis)[:, 0]
        power = row_dot(part, part) / part.shape[1] / self._gain
        if robust:
            sizes = np.abs(sensor.restore(part) / sensor.gain)
            power = (
                np.quantile(sizes, _SHARE, axis=1, keepdims=True) / _QUANTILE
            ) ** 2 / self._gain
        return power, power**2 * (self._spread + 5 * robust / part.shape[1])


def _bands(sensor: Sensor) -> tuple[_Band, _Band, bool]:
    """Return a weak band, a stronger one, and whether a quantile can measure them.

    Sparse detail, such as stars or print, has a flat spectrum too, but leaves plain places. A low
    quantile finds those, provided that noise would fill all of the measurements evenly.
    """
    white = _lanczos(white_noise(sensor), sensor)
    bands = _Band(sensor, white, 0.2, 0), _Band(sensor, white, 0.55, 2)
    return *bands, all(band.power(white, sensor, True)[0].mean() > 0.75 for band in bands)


def _under_weak_rows(data: Array, sensor: Sensor) -> Array:
    """Return the variance in the weakest rows that even a white image would not explain, or 0."""
    energy, none = sensor.row_energy, np.zeros((len(data), 1), np.float32)
    if energy is None or energy.ndim > 1:
        return none
    order = np.argsort(energy, kind="stable")[np.count_nonzero(energy == 0) :]
    count = max(len(order) // 8, _FEWEST_WEAK)
    rows = order[:count], order[count : 3 * count]
    if len(order) < 3 * count or (ratio := energy[rows[1]].mean() / energy[rows[0]].mean()) < 4:
        return none
    weak, strong = (np.mean(data.take(band, axis=1) ** 2, axis=1, keepdims=True) for band in rows)
    floor = np.minimum((ratio * weak - strong) / (ratio - 1), weak)
    return np.asarray(floor * (floor > 0.5 * weak))


def estimate_level(data: Array, sensor: Sensor) -> Array:
    """Return the noise's standard deviation, ``(n, 1)``: 0 where it cannot be told from detail."""
    if sensor.n_measurements < _NODES:
        return np.zeros((len(data), 1), np.float32)
    data = without_mean(data, sensor)
    if count := ignored_directions(sensor):
        left = ignored_part(data, sensor)
        return np.asarray(np.sqrt(row_dot(left, left) / np.float32(count)))
    split = _lanczos(data, sensor)
    low, high, robust = sensor.memo.get("bands", lambda: _bands(sensor))
    (weak, first), (strong, second) = (band.power(split, sensor, robust) for band in (low, high))
    ratio = max(high.expected / low.expected, 1.01)
    if robust and min(sensor.shape[1:]) > 1 and is_pointwise(sensor):
        ratio **= _PLAIN  # The quantile finds an image's plain places, whose spectrum is steeper.
    doubt = np.sqrt(ratio**2 * first + second)
    floor = ratio * weak - strong
    # Whoever measures every pixel means to remove noise, so less evidence of it will do.
    caution = 0.3 if sensor.csr > 0.9 else 1.2
    evident = floor > np.maximum(caution * doubt, 0.25 * (ratio - 1) * weak)
    variance = _under_weak_rows(data, sensor)
    variance = np.where(variance, variance, evident * np.clip(floor / (ratio - 1), 0, weak))
    return np.asarray(np.sqrt(variance), np.float32)


def noise_levels(level: float | None, data: Array, sensor: Sensor) -> Array:
    """Return each image's deviation in ``data``, from a ``level`` in the user's terms or None."""
    if level is not None:
        return np.asarray(np.ones((len(data), 1)) * level / sensor.gain, np.float32)
    if sensor.shared:
        return estimate_level(data, sensor)
    return np.concatenate([estimate_level(*one) for one in each_image(data, sensor)])
