"""A prior, weighed against the data: a heavier one takes more of what it is shown for noise."""

from dataclasses import dataclass

from skcfa._priors.protocols import Channels, Denoiser, DenoiserPrior
from skcfa._runtime.types import Array

# ADMM's own law, σ² ∝ alpha / eta, would leave only a narrow range of either usable.
_EXPONENT = 0.25
_SCHEDULE = 6  # The iterations over which the first weight gives way to the last.


@dataclass(frozen=True)
class Weighted:
    """At a weight of 1 it is the prior itself. The solvers take a new view in each iteration."""

    prior: DenoiserPrior
    first: float
    last: float

    @property
    def name(self) -> str:
        return self.prior.name

    def denoiser(self, guide: Array, view: int, channels: Channels = "colours") -> Denoiser:
        weight = self.last * (self.first / self.last) ** max(1 - view / _SCHEDULE, 0)
        denoise = self.prior.denoiser(guide, view, channels)
        return lambda images, levels: denoise(images, weight**_EXPONENT * levels)
