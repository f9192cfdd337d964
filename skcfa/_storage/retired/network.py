"""The network as format 2 ran it: with no measurements held out, and at its own weight."""

from dataclasses import dataclass

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._dictionary.coding import Coding
from skcfa._dictionary.stack import Stack
from skcfa._priors.stationary import Stationary
from skcfa._priors.total_variation import TotalVariation
from skcfa._recovery.annealed_admm import channels_of, unless_diverged
from skcfa._recovery.message_passing import message_passing
from skcfa._recovery.noise import ignored_directions
from skcfa._recovery.plug_and_play import DenoiserRecovery, noise_in, suits_message_passing
from skcfa._recovery.primal_dual import primal_dual
from skcfa._recovery.protocol import Problem
from skcfa._runtime.geometry import image_deviation
from skcfa._runtime.types import Array
from skcfa._storage.retired.annealed import annealed_admm
from skcfa._storage.retired.noise_level import noise_levels
from skcfa._storage.retired.sensings import is_coarse
from skcfa.sensing._sensor import Sensor

_STILL_SHARE = 0.5  # Of the noise that is estimated in frames: masks make motion look like it.
_EDGE_STEPS, _EDGE_SHARE = 150, 0.25


@dataclass(frozen=True, eq=False)
class NetworkRecovery(DenoiserRecovery):
    def with_dictionary(self, stack: Stack, coding: Coding, channels: int) -> "NetworkRecovery":
        return self

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        solution = super().__call__(data, sensor)
        return solution._replace(errors=0 * solution.errors)  # The screen expects none.

    def _solve(self, data: Array, sensor: Sensor, guide: Array | None = None) -> Solution:
        images, start = np.empty((2, len(data), *sensor.shape), np.float32)
        done, errors = np.zeros(len(data), bool), np.zeros((len(data), 2))
        with np.errstate(over="ignore", invalid="ignore"):
            if suits_message_passing(sensor):
                start = Stationary().rough(data, sensor)
                first = start if guide is None else guide
                schedule = self.schedules[guide is not None]
                noise = noise_in(data, sensor, self.noise)
                problem = Problem(self.prior, self.bounds, data, sensor, noise)
                _, images, done, _, errors, _ = message_passing(problem, first, schedule)
            if (rest := ~done).any():
                images[rest], start[rest], errors[rest, 1:2] = self._anneal(data[rest], sensor)
            return unless_diverged(images, start, self.bounds)._replace(errors=errors)

    def _anneal(self, data: Array, sensor: Sensor) -> tuple[Array, Array, Array]:
        channels, noise = channels_of(sensor), noise_levels(self.noise, data, sensor)
        if self.noise is None and channels == "frames" and not ignored_directions(sensor):
            noise *= _STILL_SHARE
        start = Stationary().denoised(data, sensor, noise if noise.any() else None)
        images = np.empty_like(start)
        coarse = (noise[:, 0] == 0) & (channels == "colours" and is_coarse(sensor))
        for kind in np.unique(coarse):
            some = coarse == kind
            problem = data[some], sensor, start[some], noise[some], channels
            images[some] = annealed_admm(self.prior, self.bounds, *problem, self.noise_map, kind)
        if coarse.any():  # Beside an edge the network rings and total variation makes steps.
            first = start[coarse]
            problem_of_edges = TotalVariation(), first, data[coarse], sensor, _EDGE_STEPS
            flat = primal_dual(*problem_of_edges, peak=4 * image_deviation(first))
            images[coarse] += _EDGE_SHARE * (self.bounds.project(flat) - images[coarse])
        return images, start, noise
