"""The network as format 2 ran it: with no readings held out, and at its own weight."""

from dataclasses import dataclass

import numpy as np

from skcfa._model.denoising import DenoiserRecovery, channels_of
from skcfa._model.model import Model
from skcfa._noise.residuals import ignored_directions
from skcfa._priors.protocols import DenoiserPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.total_variation import TotalVariation
from skcfa._runtime.geometry import image_deviation
from skcfa._runtime.types import Array
from skcfa._solvers.admm import Solution
from skcfa._solvers.message_passing import Pace
from skcfa._solvers.primal_dual import primal_dual
from skcfa._storage.retired.annealed import annealed_admm
from skcfa._storage.retired.noise_level import noise_levels
from skcfa._storage.retired.sensings import is_coarse
from skcfa.sensing._sensor import Sensor

_STILL_SHARE = 0.5  # Of the noise that is estimated in frames: masks make motion look like it.
_EDGE_STEPS, _EDGE_SHARE = 150, 0.25


@dataclass(frozen=True, eq=False)
class NetworkRecovery(DenoiserRecovery):
    guided_pace = Pace(24, 14, 0.7, 0.7, 1.3)

    def for_model(self, model: Model) -> "NetworkRecovery":
        return self

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        solution = super().__call__(data, sensor)
        return solution._replace(errors=0 * solution.errors)  # The screen expects none.

    def _anneal(
        self, prior: DenoiserPrior, data: Array, sensor: Sensor
    ) -> tuple[Array, Array, Array]:
        channels, noise = channels_of(sensor), noise_levels(self.noise, data, sensor)
        if self.noise is None and channels == "frames" and not ignored_directions(sensor):
            noise *= _STILL_SHARE
        start = Stationary().denoised(data, sensor, noise if noise.any() else None)
        images = np.empty_like(start)
        coarse = (noise[:, 0] == 0) & (channels == "colours" and is_coarse(sensor))
        for kind in np.unique(coarse):
            some = coarse == kind
            problem = data[some], sensor, start[some], noise[some], channels
            images[some] = annealed_admm(prior, self.bounds, *problem, self.relief, kind)
        if coarse.any():  # Beside an edge the network rings and total variation makes steps.
            first = start[coarse]
            problem_of_edges = TotalVariation(), first, data[coarse], sensor, _EDGE_STEPS
            flat = primal_dual(*problem_of_edges, peak=4 * image_deviation(first))
            images[coarse] += _EDGE_SHARE * (self.bounds.project(flat) - images[coarse])
        return images, start, noise * np.array([0, 1, 0])
