"""Fitting a recovery to clean images, by simulating the camera on them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcfa._geometry import planar_shape, shifted_copies, to_rows
from skcfa._inputs import Samples
from skcfa._learning.prior import Trial, trial_size
from skcfa._learning.statistics import (
    FEWEST_IMAGES,
    fit_statistics,
    kinds_of_statistics,
    split_off,
)
from skcfa._learning.unrolled import PIXELS_PER_STEP, Examples, first_network, train
from skcfa._parallel import Workers
from skcfa._solvers.gaussian import DENSE_LIMIT, Gaussian, Learned, Sharpened, Stationary
from skcfa._solvers.problems import Recovery
from skcfa._solvers.unrolled import Network
from skcfa._typing import Array
from skcfa.sensing._camera import Camera
from skcfa.sensing._sensor import Sensor

_STATISTICS_VALUES = 2**24
_EXAMPLE_VALUES = 2**24
_FOLDS = 4
_EXEMPLAR_MARGIN = 0.1  # dB, to be worth the time that they add to each image.


def _turn(images: Array, rng: Any) -> Array:
    """Flip the images at random, and transpose square ones."""
    if images.shape[2] == 1:
        return images
    images = images[:, :, :: rng.choice([-1, 1]), :: rng.choice([-1, 1])]
    if images.shape[2] == images.shape[3] and rng.randint(2):
        images = images.swapaxes(2, 3)
    return np.ascontiguousarray(images)


def _start(gaussian: Gaussian, data: Array, sensor: Sensor) -> Array:
    return gaussian.estimate(data, sensor)


@dataclass
class Simulation:
    """Clean training images, a camera to measure them with, and some of them held out."""

    samples: Samples
    scale: float
    camera: Camera
    own: list[Any] | None  # A sensing for each image, in place of the camera's.
    noise: float  # In the user's units.
    workers: Workers
    rng: Any

    def __post_init__(self) -> None:
        samples, n = self.samples, len(self.samples)
        #: The shape that trials run at: that of the images, or of crops where the sensing allows.
        self.image_shape = self.camera.trial_shape()
        self._shape = planar_shape(self.image_shape)
        self._whole = not samples.ragged and self._shape == planar_shape(samples.shapes[0])
        size = math.prod(self._shape)
        count = trial_size(size // self._shape[0])
        self._aligned = self._whole and size <= DENSE_LIMIT and n >= FEWEST_IMAGES
        self._used = np.sort(self.rng.permutation(n)[: max(_STATISTICS_VALUES // size, count)])
        if self._whole:
            rest, held = split_off(len(self._used), max(min(2 * count, len(self._used) // 4), 1))
            self._rest, self._held = self._used[rest], self._used[held]
            chosen = self._held if self._aligned else self._used
            chosen = chosen[np.linspace(0, len(chosen) - 1, min(count, len(chosen))).astype(int)]
            truth = samples.images(chosen, self.scale)
        else:
            truth = samples.crops(count, self._shape[1:], self.scale, self.rng)
        own = self.own and [self.own[i] for i in chosen]
        self.truth, self.trial = truth, Trial(*self._observe(truth, own), truth, self.workers)
        self._kind: dict[str, Any] | None = None

    def _observe(self, truth: Array, own: list[Any] | None = None) -> tuple[Array, Sensor]:
        rows = self.camera.measure(to_rows(truth).astype(np.float64), self.image_shape, own)
        if self.noise:
            rows = rows + self.rng.standard_normal(rows.shape) * (self.noise / self.scale)
        return self.camera.observe(rows, self.image_shape, own, measured=True)

    def _statistics(self, rows: Array, kind: dict[str, Any]) -> dict[str, Any]:
        return fit_statistics(self.samples.images(rows, self.scale), self.rng, **kind)

    def choose_gaussian(self, linear: bool = False) -> Gaussian:
        """Return the model whose first estimate is best, having seen none of the trial's images."""
        best: Gaussian = Stationary()

        def consider(kind: dict[str, Any], margin: float = 0.0) -> Gaussian:
            model = Learned(self._statistics(self._rest, kind))
            new, old = (self.trial.judge(self.trial.estimate(one)) for one in (model, best))
            if new <= old + margin:
                return best
            self._kind = kind
            return model

        if self._aligned:
            for kind in kinds_of_statistics(len(self._rest), self._shape, not linear):
                best = consider(kind)
        if self._kind is None:
            return Sharpened()
        if linear or self.own or "mixture" in self._kind:
            return best
        return consider({**self._kind, "exemplars": True}, _EXEMPLAR_MARGIN)

    def final_statistics(self, chosen: Gaussian) -> dict[str, Any] | None:
        """Return the chosen model's statistics, now of the held-out images too if they count."""
        if self._kind is None or not isinstance(chosen, Learned):
            return None
        if len(self._held) < 0.05 * len(self._used):
            return chosen.statistics
        return self._statistics(self._used, self._kind)

    def _examples(self, truth: Array, gaussian: Gaussian) -> Examples:
        data, sensor = self._observe(truth)
        batches = self.workers.split(len(truth), max(PIXELS_PER_STEP // truth[0].size, 1))
        start = self.workers.gather(_start, batches, lambda b: (gaussian, data[b], sensor))
        return Examples(truth, data, start)

    def _aligned_examples(self, count: int) -> list[Examples]:
        """Start each fold from the others' statistics: an image's own would flatter its start."""
        assert self._kind is not None
        parts = []
        for fold in np.array_split(self._rest, _FOLDS):
            model = Learned(self._statistics(np.setdiff1d(self._used, fold), self._kind))
            images = self.samples.images(fold, self.scale)
            parts.append(self._examples(shifted_copies(images, count // len(self._rest)), model))
        return parts

    def train_network(self, recovery: Recovery, steps: int) -> Network:
        """Return the weights of an unrolled solver that starts as ``recovery`` does."""
        assert recovery.prior is not None
        samples, rng, size = self.samples, self.rng, math.prod(self._shape)
        count = max(min(_EXAMPLE_VALUES, steps * PIXELS_PER_STEP) // size, 4)
        if self._kind is not None:
            held = samples.images(self._held, self.scale)
            parts = self._aligned_examples(count)
        else:
            rest, apart = split_off(len(samples), max(len(samples) // 12, 1))
            few = trial_size(size // self._shape[0])
            held = samples.subset(apart).crops(3 * few, self._shape[1:], self.scale, rng)
            source = samples.subset(rest) if len(rest) else samples
            rounds = min(-(-count // few), 8 * -(-len(source) // few) if self._whole else count)
            crops = (source.crops(few, self._shape[1:], self.scale, rng) for _ in range(rounds))
            parts = [self._examples(_turn(c, rng), recovery.gaussian) for c in crops]
        return train(
            first_network(recovery.filters, self._shape, recovery.prior),
            recovery.prior,
            self.trial.sensor,
            Examples(*map(np.concatenate, zip(*parts, strict=True))),
            self._examples(held, recovery.gaussian),
            steps,
            self.workers,
            rng,
        )
