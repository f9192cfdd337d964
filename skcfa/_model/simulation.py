"""Simulating the camera on clean images, some of which are held out."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import RandomState

from skcfa._kernels.matrix import DENSE_LIMIT
from skcfa._model.validation import ValidationSet, validation_size
from skcfa._priors.protocols import GaussianPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.statistics import (
    FEWEST_IMAGES,
    STATISTICS_VALUES,
    Kind,
    Statistics,
    kinds_of_statistics,
    split_off,
)
from skcfa._runtime.geometry import planar_shape, to_rows
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa._supervised.decoder import Decoded
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import PerImage


@dataclass
class Simulation:
    """Clean training images, a camera to measure them with, and some of them held out."""

    samples: Samples
    camera: Camera
    per_image_sensing: PerImage  # A sensing for each image, in place of the camera's.
    noise: float  # Of the user's measurements of images in our units.
    workers: Workers
    rng: RandomState
    unseen: Array | None = None  # The images to hold out, if something was trained on the others.

    def __post_init__(self) -> None:
        samples, n = self.samples, len(self.samples)
        #: The shape that validation runs at: that of the images, or of crops where the sensing
        #: allows.
        self.image_shape = self.camera.validation_shape()
        self._shape = planar_shape(self.image_shape)
        self._whole = not samples.ragged and self._shape == planar_shape(samples.shapes[0])
        size = math.prod(self._shape)
        count = validation_size(size // self._shape[0])
        self._may_be_aligned = self._whole and size <= DENSE_LIMIT and n >= FEWEST_IMAGES
        self._used = np.sort(self.rng.permutation(n)[: max(STATISTICS_VALUES // size, count)])
        self._rest, held = (
            self._used[i] for i in split_off(len(self._used), min(2 * count, len(self._used) // 4))
        )
        if self.unseen is not None:
            self._rest, held = np.setdiff1d(self._used, self.unseen), self.unseen
        self._held, pool = held, held if len(held) else self._used
        chosen = pool[np.linspace(0, len(pool) - 1, min(count, len(pool))).astype(int)]
        #: The images that the validation leaves to train on: all of them, if they are very few.
        self.training = samples.subset(np.setdiff1d(np.arange(n), held)) if len(held) else samples
        sensing = self.per_image_sensing and [self.per_image_sensing[i] for i in chosen]
        self.validation = self._validation_set(self._truth(chosen, count), sensing)
        self._kind: Kind | None = None

    def _truth(self, chosen: Array, count: int) -> Array:
        """Return some images, or crops of them; of others, if none is as large as a validation
        set's."""
        if self._whole:
            return self.samples.images(chosen)
        some = self.samples.subset(chosen)
        large = np.greater_equal([planar_shape(shape) for shape in some.shapes], self._shape)
        source = some if large.all(axis=1).any() else self.samples
        return source.crops(count, self._shape[1:], self.rng)

    def _validation_set(self, truth: Array, sensing: PerImage) -> ValidationSet:
        rows = self.camera.measure(to_rows(truth).astype(np.float64), self.image_shape, sensing)
        if self.noise:  # It has its own stream, so that training does not depend on it.
            rows = rows + RandomState([self.camera.seed, 2]).randn(*rows.shape) * self.noise
        return ValidationSet(
            *self.camera.observe(rows, self.image_shape, sensing), truth, self.workers
        )

    def choose_gaussian(self) -> GaussianPrior:
        """Return the model whose estimate is best. It has seen none of the validation set's
        images."""
        kinds: dict[GaussianPrior, Kind | None] = {Stationary(): None}
        if self._may_be_aligned:
            statistics = Statistics(self.samples.images(self._rest), self.rng)
            kinds |= {statistics.fit(kind): kind for kind in kinds_of_statistics(self._shape)}
        best = self.validation.best_gaussian(list(kinds))
        self._kind = kinds[best]
        return best

    def refit(self, chosen: GaussianPrior) -> GaussianPrior:
        """Return the chosen model, now of the held-out images too if they count."""
        if isinstance(chosen, Decoded):
            return replace(chosen, gaussian=self.refit(chosen.gaussian))
        if self._kind is None or len(self._held) < 0.05 * len(self._used):
            return chosen
        return Statistics(self.samples.images(self._used), self.rng).fit(self._kind)
