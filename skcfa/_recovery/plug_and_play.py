"""Recovery with a prior that is a denoiser. The sensing decides which solver runs."""

from dataclasses import dataclass, field, replace

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._dictionary.coding import Coding
from skcfa._dictionary.stack import Stack
from skcfa._priors.protocols import DenoiserPrior, GaussianPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.value_range import ValueRange
from skcfa._priors.weighted import Weighted
from skcfa._recovery.annealed_admm import annealed_admm, unless_diverged
from skcfa._recovery.message_passing import GUIDED, USUAL, Schedule, message_passing
from skcfa._recovery.protocol import Haste, Problem
from skcfa._runtime.geometry import image_deviation
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import coherence, rate_of
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor

#: The η that takes the prior as it was trained.
NEUTRAL_ETA = 4.0
_MOST_RATE = 0.7  # Past this, message passing cannot tell noise from its own error.
_MOST_NOISE_GAIN = 8  # Past this, undoing the sensing magnifies its noise too much.
_FEW = 128  # Measurements. With more, it matters little where message passing starts.


def suits_message_passing(sensor: Sensor) -> bool:
    """Tell whether the sensing leaves errors white."""
    if (rate := rate_of(sensor).mean()) >= _MOST_RATE:
        return False
    found = coherence(sensor)
    return bool(found.incoherent and found.noise_gain.mean() < _MOST_NOISE_GAIN * rate)


def noise_in(data: Array, sensor: Sensor, level: float | None) -> Array | None:
    """Return each image's deviation in ``data``, if a ``level`` is given in the user's terms."""
    return None if level is None else np.full((len(data), 1), level / sensor.gain, np.float32)


@dataclass(frozen=True, eq=False)
class DenoiserRecovery:
    """It follows each image's own scale, offset and noise."""

    prior: DenoiserPrior
    bounds: ValueRange = ValueRange()
    noise: float | None = None  # In the user's measurements of our images; None is unknown.
    noise_map: float | Array = 1.0  # A factor on the noise at each pixel of the one image in hand.
    #: Statistics of aligned images, which know places as no convolution can, and their share.
    gaussian: GaussianPrior | None = None
    blend: float = 0.0
    neutral_alpha: float | None = None  # The ``alpha`` that takes the prior as it was trained.
    weights: tuple[float, float] = (1.0, 1.0)  # Of the prior, at first and at last.
    schedules: tuple[Schedule, Schedule] = (USUAL, GUIDED)  # Of message passing, by its start.
    least_noise: float = 0.0  # As ``noise``: what is known to be in the measurements in hand.
    haste: Haste = field(default=Haste(), repr=False)

    @property
    def name(self) -> str:
        """What the user is told that the prior is."""
        return self.prior.name

    def with_dictionary(self, stack: Stack, coding: Coding, channels: int) -> "DenoiserRecovery":
        alpha, eta = coding.penalty.alpha, coding.eta or NEUTRAL_ETA
        first, last = alpha / (self.neutral_alpha or alpha) * NEUTRAL_ETA / np.resize(eta, 2)
        return replace(self, weights=(float(first), float(last)))

    def with_bounds(self, bounds: ValueRange) -> "DenoiserRecovery":
        return replace(self, bounds=bounds)

    def with_noise(self, level: float | None) -> "DenoiserRecovery":
        return replace(self, noise=level)

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        if not sensor.shared:
            return Solution.join(self(*one) for one in each_image(data, sensor))
        if self.gaussian is None or not self.gaussian.suits(sensor.shape):
            return self._solve(data, sensor)
        first = self.gaussian.estimate(data, sensor)
        matters = sensor.n_measurements <= _FEW or self.haste.iterations
        guide = self.bounds.project(first) if matters else None
        return self.blended(self._solve(data, sensor, guide), first, sensor)

    def blended(self, solution: Solution, first: Array, sensor: Sensor) -> Solution:
        """Move the images towards a Gaussian's estimates, in what the sensor does not see."""
        change = self.bounds.project(first) - solution.images
        change -= sensor.back_project(sensor.forward(change))
        if self.noise is None:  # Those take the data as exact, so noise lowers their share.
            change /= 1 + (solution.errors[:, 1, None, None, None] / image_deviation(change)) ** 4
        return solution._replace(images=self.bounds.project(solution.images + self.blend * change))

    @np.errstate(over="ignore", invalid="ignore")  # What diverges is replaced.
    def _solve(self, data: Array, sensor: Sensor, guide: Array | None = None) -> Solution:
        prior, noise = Weighted(self.prior, *self.weights), noise_in(data, sensor, self.noise)
        problem = Problem(prior, self.bounds, data, sensor, noise, self.haste)
        settings = self.noise_map, float(self.least_noise / np.mean(sensor.gain))
        if not suits_message_passing(sensor):
            return annealed_admm(problem, *settings)
        start = Stationary().rough(data, sensor) if guide is None else guide
        solution = message_passing(problem, start, self.schedules[guide is not None])
        if (rest := ~solution.converged | unless_diverged(solution.images, start).diverged).any():
            noise = noise_in(data[rest], sensor, self.noise)
            problem = problem._replace(data=data[rest], noise=noise)
            for whole, part in zip(solution, annealed_admm(problem, *settings), strict=True):
                whole[rest] = part
        return solution
