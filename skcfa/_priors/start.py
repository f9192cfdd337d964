"""Where a solver starts: a smooth estimate, with wide gaps filled from their surroundings."""

import numpy as np
from scipy import ndimage

from skcfa._priors.stationary import Stationary
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_STEPS = 25
_UNSEEN = 0.01  # Of the usual energy with which the readings see a pixel.
_NEAR = 2.0  # Pixels. Further from any that is seen, the smooth estimate sinks to the mean.


def _sources(sensor: Sensor) -> tuple[Array, ...]:
    """Return the row and the column that each pixel takes its value from."""
    signs = np.random.RandomState(0).choice(
        np.array([-1, 1], np.float32), (3, sensor.n_measurements)
    )
    energy = np.mean(sensor.adjoint(signs) ** 2, axis=(0, 1))
    distances, nearest = ndimage.distance_transform_edt(
        energy < _UNSEEN * energy.mean(), return_indices=True
    )
    return tuple(np.where(distances > _NEAR, nearest, np.indices(energy.shape)))


def first_estimate(data: Array, sensor: Sensor, noise: Array | None) -> Array:
    """Return images to start from, given measurements with a deviation of ``noise`` for each."""
    rows, columns = sensor.memo.get("sources", lambda: _sources(sensor))
    smooth = Stationary().rough(data, sensor, noise, _STEPS)
    # What is not smooth, such as a tone, may have been taken for noise: half of it is put back.
    return np.ascontiguousarray(sensor.project(smooth, data, 1.0)[..., rows, columns])
