"""Judging a recovery on images, or on measurements, that were held out."""

import math
from collections.abc import Sequence

import numpy as np

from skcfa._model.adaptive import AdaptiveRecovery
from skcfa._model.coding import split_work
from skcfa._model.lasso import LassoRecovery
from skcfa._model.recovery import Recovery
from skcfa._priors.protocols import GaussianPrior
from skcfa._runtime.geometry import decibels
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa._solvers.admm import Solution
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._subsets import SomeRows, hold_out

CAP = 55.0  # dB. Past it an image is as good as exact, and should not outvote the others.
_TRIAL_PIXELS = 60_000
_FEWEST_PIXELS = 32  # Smaller images give no score worth following.


def trial_size(pixels: int) -> int:
    """Return how many images of this many pixels make a trial."""
    return int(np.clip(_TRIAL_PIXELS // pixels, 1, 48))


def _estimate(gaussian: GaussianPrior, data: Array, sensor: Sensor) -> Array:
    return gaussian.estimate(data, sensor)


class Trial:
    """Measurements to recover from, and a way of judging the result.

    It is judged against ``truth``, or without one by how it predicts a tenth of the measurements,
    which it was not given.
    """

    def __init__(self, data: Array, sensor: Sensor, truth: Array | None, workers: Workers) -> None:
        self.data, self.sensor, self.truth, self.workers = data, sensor, truth, workers
        if truth is None:
            kept, held = hold_out(sensor)
            self.data, self.sensor = data.take(kept, axis=1), SomeRows(sensor, kept)
            self._held = SomeRows(sensor, held), data.take(held, axis=1)
        self._estimates: dict[GaussianPrior, Array] = {}

    @property
    def rounds(self) -> int:
        """How many times it is worth walking over the weights."""
        pixels = math.prod(self.sensor.shape[1:])
        return 0 if pixels < _FEWEST_PIXELS else 2 if pixels < 2 * _TRIAL_PIXELS else 1

    def prepare(self, gaussians: Sequence[GaussianPrior]) -> None:
        """Find several models' first estimates at once."""
        new = [gaussian for gaussian in gaussians if gaussian not in self._estimates]
        found = self.workers.map(_estimate, new, lambda one: (one, self.data, self.sensor))
        self._estimates.update(zip(new, found, strict=True))

    def estimate(self, gaussian: GaussianPrior) -> Array:
        """Return the first estimate that a Gaussian model gives."""
        if gaussian not in self._estimates:
            self._estimates[gaussian] = gaussian.estimate(self.data, self.sensor)
        return self._estimates[gaussian]

    def run(self, recovery: Recovery, some: slice = slice(None)) -> Solution:
        """Recover the images, or ``some`` of them."""
        data, sensor, workers = self.data[some], self.sensor.take(some), self.workers
        if isinstance(recovery, AdaptiveRecovery | LassoRecovery):
            batches = split_work(workers, len(data), recovery.filters, sensor.shape)
        else:
            batches = workers.split(len(data), len(data))
        if not isinstance(recovery, AdaptiveRecovery):
            return Solution.join(
                workers.map(recovery, batches, lambda b: (data[b], sensor.take(b)))
            )
        start = self.estimate(recovery.gaussian)[some]
        return Solution.join(
            workers.map(recovery.refine, batches, lambda b: (data[b], sensor.take(b), start[b]))
        )

    def errors(self, images: Array, some: slice = slice(None)) -> Array:
        """Return the errors by which recovered images are judged."""
        if self.truth is not None:
            return np.asarray(images - self.truth[some])
        sensor, data = self._held
        return np.asarray(sensor.take(some).forward(images) - data[some])

    def marks(self, images: Array, some: slice = slice(None)) -> Array:
        """Return each recovered image's score, in dB."""
        return decibels(self.errors(images, some), CAP)

    def judge(self, images: Array) -> float:
        """Return their mean."""
        return float(self.marks(images).mean())

    def score(self, recovery: Recovery) -> float:
        """Recover the images and judge them."""
        return self.judge(self.run(recovery).images)
