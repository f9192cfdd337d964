"""Fitting a recovery to clean images, by simulating the camera on them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import RandomState

from skcfa._convolution.matrix import DENSE_LIMIT
from skcfa._learning.statistics import (
    FEWEST_IMAGES,
    STATISTICS_VALUES,
    Kind,
    Statistics,
    kinds_of_statistics,
    split_off,
)
from skcfa._learning.trial import Trial, trial_size
from skcfa._model.adaptive import Sharpened
from skcfa._priors.decoder import Decoded, Decoder
from skcfa._priors.protocols import GaussianPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import planar_shape, to_rows
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import PerImage

_SHARES = (0, 0.4, 0.6, 0.8, 1)
_EXEMPLAR_MARGIN = 0.1  # dB, to be worth the time that they add to each image.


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
        #: The shape that trials run at: that of the images, or of crops where the sensing allows.
        self.image_shape = self.camera.trial_shape()
        self._shape = planar_shape(self.image_shape)
        self._whole = not samples.ragged and self._shape == planar_shape(samples.shapes[0])
        size = math.prod(self._shape)
        count = trial_size(size // self._shape[0])
        self.may_be_aligned = self._whole and size <= DENSE_LIMIT and n >= FEWEST_IMAGES
        self._used = np.sort(self.rng.permutation(n)[: max(STATISTICS_VALUES // size, count)])
        if self._whole:
            rest, held = split_off(len(self._used), max(min(2 * count, len(self._used) // 4), 1))
            self._rest, self._held = self._used[rest], self._used[held]
            if self.unseen is not None:
                self._rest, self._held = np.setdiff1d(self._used, self.unseen), self.unseen
            chosen = self._held if self.may_be_aligned else self._used
            chosen = chosen[np.linspace(0, len(chosen) - 1, min(count, len(chosen))).astype(int)]
            truth = samples.images(chosen)
        else:
            truth = samples.crops(count, self._shape[1:], self.rng)
        self._sensing = self.per_image_sensing and [self.per_image_sensing[i] for i in chosen]
        self.truth = truth
        self.trial = self.trial_at(self.noise)
        self._kind: Kind | None = None
        self._fitted: dict[Kind, GaussianPrior] = {}

    def trial_at(self, noise: float) -> Trial:
        """Return a trial on the held-out images, with some level of noise."""
        return self._trial(self.truth, self._sensing, noise)

    def _trial(self, truth: Array, sensing: PerImage, noise: float) -> Trial:
        rows = self.camera.measure(to_rows(truth).astype(np.float64), self.image_shape, sensing)
        if noise:
            rows = rows + self.rng.standard_normal(rows.shape) * noise
        return Trial(*self.camera.observe(rows, self.image_shape, sensing), truth, self.workers)

    @cached_property
    def _statistics(self) -> Statistics:
        return Statistics(self.samples.images(self._rest), self.rng, self.workers)

    def _score(self, kinds: list[Kind]) -> dict[Kind, float]:
        """Score the first estimates of some kinds of statistics, of none of the trial's images."""
        for kind in kinds:
            if kind not in self._fitted:
                self._fitted[kind] = self._statistics.fit(kind)
        self.trial.prepare([Stationary(), *(self._fitted[kind] for kind in kinds)])
        return {kind: self.trial.judge(self.trial.estimate(self._fitted[kind])) for kind in kinds}

    def score_statistics(self) -> float:
        """Return the score of one typical kind."""
        return max(
            self._score(kinds_of_statistics(len(self._rest), self._shape, False)[2:]).values()
        )

    def choose_gaussian(self, linear: bool = False) -> GaussianPrior:
        """Return the model whose first estimate is best."""
        generic = Stationary() if linear else Sharpened()
        if not self.may_be_aligned:
            return generic
        scores = self._score(kinds_of_statistics(len(self._rest), self._shape, not linear))
        kind = max(scores, key=scores.__getitem__)
        if scores[kind] <= self.trial.judge(self.trial.estimate(Stationary())):
            return generic
        if not (linear or self.per_image_sensing or kind.mixture):
            richer = kind._replace(exemplars=True)
            kind = (
                richer if self._score([richer])[richer] > scores[kind] + _EXEMPLAR_MARGIN else kind
            )
        self._kind = kind
        return self._fitted[kind]

    def add_decoder(
        self, gaussian: GaussianPrior, decoder: Decoder, bounds: ValueRange
    ) -> GaussianPrior:
        """Return the model with the share of the decoder that does best, which may be none."""
        mixes = [Decoded(gaussian, decoder, bounds, not self.noise, share) for share in _SHARES]
        best = max(mixes, key=lambda mix: self.trial.judge(self.trial.estimate(mix)))
        return best if best.share else gaussian

    def refit(self, chosen: GaussianPrior) -> GaussianPrior:
        """Return the chosen model, now of the held-out images too if they count."""
        if isinstance(chosen, Decoded):
            return replace(chosen, gaussian=self.refit(chosen.gaussian))
        if self._kind is None or len(self._held) < 0.05 * len(self._used):
            return chosen
        return Statistics(self.samples.images(self._used), self.rng, self.workers).fit(self._kind)

    @property
    def aligned(self) -> bool:
        """Whether statistics that were learned pixel by pixel suit the images."""
        return self._kind is not None

    def held_out(self) -> tuple[Samples, Trial]:
        """Return the images to train a network on, and a trial on others."""
        samples, n = self.samples, len(self.samples)
        if self.may_be_aligned:
            return samples.subset(np.setdiff1d(np.arange(n), self._held)), self.trial
        count = trial_size(math.prod(self._shape[1:]))
        rest, apart = split_off(n, max(min(n // 10, count), 1))
        truth = samples.subset(apart).crops(count, self._shape[1:], self.rng)
        sensing = self.per_image_sensing
        if sensing:
            truth, sensing = samples.images(apart), [sensing[i] for i in apart]
        trial = self._trial(truth, sensing, self.noise)
        return samples.subset(rest) if len(rest) else samples, trial
