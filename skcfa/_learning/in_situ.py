"""Learning from measurements alone, with some of them held out as the judge."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skcfa._inputs import Samples
from skcfa._learning.filters import FilterLearning
from skcfa._learning.prior import Trial
from skcfa._parallel import Workers
from skcfa._solvers.gaussian import Stationary
from skcfa._solvers.problems import Recovery
from skcfa._typing import Array
from skcfa.sensing._camera import Camera
from skcfa.sensing._sensor import Sensor

_MOST_PIXELS = 200_000
_UPDATES_PER_ROUND = 15
_CONFIDENCE = 1.5  # Standard errors by which new filters must win.
_EXACT = 5e-6  # A mean squared error: 53 dB.


def take_measurements(
    samples: Samples, camera: Camera, own: list[Any] | None, measured: bool, rng: Any
) -> tuple[Array, Sensor, float]:
    """Return the measurements of as many images as learning needs, their sensor, and their unit."""
    shape = camera.image_shape
    usable = np.arange(len(samples))
    if samples.ragged:  # One sensor serves one size.
        usable = np.flatnonzero([other == shape for other in samples.shapes])
    chosen = rng.permutation(usable)[: int(np.clip(_MOST_PIXELS // math.prod(shape[:2]), 1, 256))]
    own, rows = own and [own[i] for i in chosen], samples.rows(chosen)
    rows = rows if measured else camera.measure(rows, shape, own)
    unit = float(np.abs(rows).max()) or 1.0
    data, sensor = camera.observe(rows / unit, shape, own, measured=True)
    size = float(np.sqrt(np.mean(data.astype(np.float64) ** 2))) or 1.0
    return data / np.float32(size), sensor, unit * size


def guess_peak(data: Array, sensor: Sensor) -> float:
    """Return about the greatest magnitude of the measured images."""
    return float(np.quantile(np.abs(Stationary().estimate(data, sensor)), 0.999)) or 1.0


def _wins(new: Array, old: Array) -> bool:
    """Tell whether one set of held-out errors is smaller than another by more than chance."""
    if np.mean(new**2) < _EXACT:  # The images are then as good as clean ones to learn from.
        return True
    size = np.mean(old**2 + new**2, axis=1, keepdims=True) + 1e-6
    gains = (old**2 - new**2) / size
    return bool(gains.mean() > _CONFIDENCE * gains.std() / math.sqrt(gains.size))


def learn_in_situ(
    trial: Trial,
    recovery: Recovery,
    learning: FilterLearning,
    learn: Callable[[FilterLearning, Array, int], None],
    updates: int,
    workers: Workers,
) -> FilterLearning:
    """Alternate recovery with ``learn`` on the recovered images, and return the best filters.

    Filters fitted to their own reconstructions can get worse each round. So new ones replace the
    old only if they predict the held-out measurements better, and two failures end the learning.
    """
    images = trial.run(recovery).images
    best, errors, failures = copy.deepcopy(learning), trial.errors(images), 0
    with workers.bar("Learning in situ", updates, "update") as bar:
        for done in range(0, updates, _UPDATES_PER_ROUND):
            count = min(_UPDATES_PER_ROUND, updates - done)
            # What the filters failed to explain is what they have to learn.
            fitted = images if recovery.prior else trial.sensor.project(images, trial.data)
            learn(learning, fitted, count)
            bar.update(count)
            candidate = trial.run(replace(recovery, filters=learning.filters)).images
            if _wins(trial.errors(candidate), errors):
                best, images, failures = copy.deepcopy(learning), candidate, 0
                errors = trial.errors(images)
            elif (failures := failures + 1) == 2:
                break
    return replace(best, history=learning.history)
