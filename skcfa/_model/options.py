"""The estimators' parameters, once they have been checked, and the cache that one of them names."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import joblib
import numpy as np
from joblib import Memory
from numpy.random import RandomState

from skcfa._dictionary.coding import Coding
from skcfa._dictionary.learning import FilterTrainer
from skcfa._dictionary.penalty import SparseCodes
from skcfa._features.protocol import Features
from skcfa._model.model import Layout
from skcfa._runtime.geometry import (
    MOST_FILTERS,
    MOST_TAPS,
    bank_shape,
    check_size,
    planar_shape,
    planar_size,
)
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array
from skcfa._runtime.version import VERSION
from skcfa._runtime.workers import Workers

_Result = TypeVar("_Result")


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

    def shapes(self, layout: Layout, first: Array | None = None) -> list[tuple[int, ...]]:
        """Return the shape of each layer's banks of filters, with any ``first`` as it is."""
        sizes = [bank_shape(size, layout.image_shape, layout.axes) for size in self.filter_sizes]
        check_size([max(self.n_filters)], "n_filters", MOST_FILTERS, "filters")
        check_size(sizes[0][1:], "filter_size", MOST_TAPS, "positions under a filter")
        reach, spacing = np.array(sizes[0][-2:], object), np.ones(2, object)
        for size, pool in zip(sizes[1:], self.pools(layout), strict=True):
            spacing = spacing * pool
            reach = reach + spacing * size[-2:] - 1
            check_size(reach, "filter_size, with pool_size,", MOST_TAPS, "positions under a filter")
        banks = sizes[0][0] if self.separate_channels else 1
        shapes = [(banks, self.n_filters[0], sizes[0][0] // banks, *sizes[0][1:])]
        shapes = shapes if first is None else [first.shape]
        for count, size in zip(self.n_filters[1:], sizes[1:], strict=True):
            shapes.append((shapes[0][0], count, shapes[-1][1], *size[1:]))
        return shapes

    def pools(self, layout: Layout) -> list[tuple[int, int]]:
        """Return the height and width of the blocks between each layer and the next."""
        shape = planar_shape(layout.image_shape)
        return [planar_size(size, shape, "pool_size") for size in self.pool_sizes]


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
    papers: bool = False  # Whether the learning and the coding are the paper's, to the letter.
    memory: Memory | None = None
    windows: int | None = None
    network_codes: bool = False  # Whether they join the features of pictures.

    def coding(self, chosen_alpha: float) -> Coding:
        """Return the settings for coding, with ``chosen_alpha`` if none was given."""
        alpha, given = self.alpha or chosen_alpha, self.alpha is not None
        penalty = SparseCodes(alpha, self.sparsity, given, self.positive)
        return Coding(
            penalty,
            self.eta,
            self.max_iter,
            self.tol,
            working_set=True,
            pursuit=not self.papers,
        )

    def trainer(self, alpha: float, rng: RandomState) -> FilterTrainer:
        """Return what updates filters. Under an upper layer, codes are non-negative."""
        coding = self.coding(alpha)
        coding = coding.with_penalty(positive=True) if max(self.architecture.used) else coding
        coding = coding if self.papers else coding.with_penalty(sparsity=None)
        on_detail = not (self.papers or self.positive_filters)
        settings = self.batch_size, self.workers, rng, self.positive_filters, on_detail
        return FilterTrainer(coding, *settings)


@dataclass(frozen=True)
class RecoveryOptions:
    """What the compressive transformers add."""

    in_situ: bool
    prior: str
    steps: int  # Of fine-tuning the network, which is not tried at 0.
    noise: float | None
    photons: bool
    value_range: tuple[float, float] | None
    infer_range: bool
    dictionary: Array | None  # Banks of filters to use as they are.
    design: str | None  # "learned" or "learned-binary", if the patterns are to be designed.
    complete: bool  # Whether images are given, and all of each is measured without noise.
    features: Features | None = None  # Those of the learner that gave the dictionary.


def _learn(key: object, learn: Callable[[], object]) -> object:
    return learn()


def cached(
    options: Options, rng: RandomState, key: tuple[object, ...], learn: Callable[[], _Result]
) -> _Result:
    """Return ``learn()``, which depends only on ``key`` and ``rng``, and leave ``rng`` after it."""
    if options.memory is None:
        return learn()
    # joblib would write out the repr of a key's every image, which takes longer than the learning.
    parts = [part.digest() if isinstance(part, Samples) else part for part in key]
    whole = joblib.hash((VERSION, learn.__qualname__, parts, rng.get_state()))
    found: Any = options.memory.cache(_learn, ignore=["learn"])(
        whole, lambda: (learn(), rng.get_state())
    )
    rng.set_state(found[1])
    return cast(_Result, found[0])
