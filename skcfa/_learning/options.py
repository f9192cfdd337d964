"""The estimators' parameters, once they have been checked."""

from dataclasses import dataclass, replace

from numpy.random import RandomState

from skcfa._learning.filters import Trainer
from skcfa._model.coding import Coding
from skcfa._priors.sparse_codes import SparseCodes
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers

_ROUGH_UPDATES = 24


@dataclass(frozen=True)
class Architecture:
    """The layers to learn; each tuple has an entry for a layer, from the image upwards."""

    n_filters: tuple[int, ...]
    filter_sizes: tuple[object, ...]
    separate_channels: bool = False
    axes: int = 0  # As in ``Layout``.
    deep: bool = False
    pool_sizes: tuple[object, ...] = ()
    used: tuple[int, ...] = (0,)
    greedy: bool = False
    joint: bool = False


@dataclass(frozen=True)
class Options:
    """What all the transformers take. None stands for "auto"."""

    architecture: Architecture
    alpha: float | None
    eta: float | tuple[float, float] | None
    sparsity: float | None
    positive: bool
    positive_filters: bool
    max_iter: int
    tol: float
    batch_size: int | None
    workers: Workers
    #: A recovery that mixes priors gains nothing from the last refinements of its filters.
    rough: bool = False

    @property
    def updates(self) -> int:
        """The most minibatches that a layer learns from."""
        return min(self.max_iter, _ROUGH_UPDATES) if self.rough else self.max_iter

    def coding(self, chosen_alpha: float) -> Coding:
        """Return the settings for coding, with ``chosen_alpha`` if none was given."""
        alpha, given = self.alpha or chosen_alpha, self.alpha is not None
        penalty = SparseCodes(alpha, self.sparsity, given, self.positive)
        return Coding(penalty, self.eta, self.max_iter, self.tol, scheduled=True, working_set=True)

    def trainer(self, coding: Coding, rng: RandomState) -> Trainer:
        """Return what updates filters. Layers are trained with non-negative codes."""
        coding = coding.with_penalty(positive=True) if self.architecture.deep else coding
        coding = replace(coding, rough=self.rough)
        return Trainer(coding, self.batch_size, self.workers, rng, self.positive_filters)


@dataclass(frozen=True)
class RecoveryOptions:
    """What the compressive transformers add."""

    in_situ: bool
    prior: str
    steps: int
    noise: float | None
    photons: bool
    value_range: tuple[float, float] | None
    infer_range: bool
    dictionary: Array | None  # Banks of filters to use as they are.
    design: str | None  # "learned" or "learned-binary", if the patterns are to be designed.
