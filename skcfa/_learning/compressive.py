"""What learning a CompressiveModel from images and from measurements have in common."""

import math
import warnings
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np
from numpy.random import RandomState

from skcfa._learning.labels import Labels
from skcfa._learning.options import Options, RecoveryOptions
from skcfa._learning.search import choose_emphasis
from skcfa._learning.statistics import find_background
from skcfa._learning.trial import Trial
from skcfa._model.adaptive import AdaptiveRecovery
from skcfa._model.batches import Dataset
from skcfa._model.checks import Checks
from skcfa._model.coding import Coding
from skcfa._model.compressive import CompressiveModel, bounds_in
from skcfa._model.lasso import ETA_SHARE, LassoRecovery
from skcfa._model.model import Model
from skcfa._model.network import NetworkRecovery
from skcfa._model.rescaled import Typical
from skcfa._model.screen import Expectation
from skcfa._priors.network import NetworkPrior, suits_network
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array
from skcfa.sensing._camera import Camera

_Sparse = TypeVar("_Sparse", AdaptiveRecovery, LassoRecovery)

#: From this many pixels on, the network is taken without a trial, unless there is a background.
LARGE_IMAGE = 128 * 128
_SMALL_IMAGE = 16 * 16  # Below this, the network sees mostly edges, and is not worth a trial.
_HOPELESS = 1.5  # dB. A search gains less than this on its start.
_MISFIT = 0.8
_EXACT = 45.0  # dB that need no rival.


def for_measurements(coding: Coding, filters: Array) -> Coding:
    """Settle η. What the trials factor goes in a memo of their own, and not with the Model."""
    return replace(coding, eta=coding.eta_for(filters, ETA_SHARE), memo=Memo())


def with_recovery(model: CompressiveModel, recovery: _Sparse) -> CompressiveModel:
    """Return the model with a recovery that has been chosen."""
    recovery = replace(recovery, coding=replace(recovery.coding, memo=Memo()))
    return replace(model, recovery=recovery, eta=recovery.coding.eta_for(recovery.filters))


def with_lasso(model: CompressiveModel) -> CompressiveModel:
    """Return the model with the paper's recovery."""
    coding = for_measurements(model.coding, model.filters)
    return with_recovery(model, LassoRecovery(model.filters, coding))


def weigh_layers(model: CompressiveModel, trial: Trial, recovery: _Sparse) -> CompressiveModel:
    """Return the model with a recovery that was chosen for its first layer, extended to all."""
    stack = model.stack
    if stack.used != (0,):
        first = stack.filters[0].shape[1] if 0 in stack.used else 0
        upper = np.arange(model.filters.shape[1]) % model.banks.shape[1] >= first
        emphasis = choose_emphasis(trial, recovery, model.filters, upper)
        if not emphasis.all():  # The upper filters gained nothing, and would only cost time.
            return with_recovery(replace(model, recovers_with_first=True), recovery)
        model = replace(model, emphasis=emphasis)
    return with_recovery(model, replace(recovery, filters=model.filters * model.emphasis))


@dataclass(frozen=True)
class Learning:
    """One call of ``fit`` or ``partial_fit``."""

    dataset: Dataset
    options: Options
    wanted: RecoveryOptions
    rng: RandomState
    labels: Labels | None = None

    def extend(
        self, base: Model, camera: Camera, value_range: tuple[float, float] | None
    ) -> CompressiveModel:
        """Return a model that recovers as the paper does."""
        coding = for_measurements(base.coding, base.filters)
        return CompressiveModel(
            **{field.name: getattr(base, field.name) for field in fields(base)},
            camera=camera,
            recovery=LassoRecovery(base.filters, coding),
            eta=coding.eta_for(base.filters),
            value_range=value_range,
            noise=self.wanted.noise or 0.0,
            in_situ=self.wanted.in_situ,
            photons=self.wanted.photons,
        )

    def with_checks(self, model: CompressiveModel, trial: Trial | None) -> CompressiveModel:
        """Note what the user stated and, given a trial, what the fitted prior's images are like."""
        wanted, expectation, recovery = self.wanted, None, model.recovery
        if trial is not None:
            solution = trial.run(recovery)
            images = solution.images if trial.truth is None else trial.truth
            typical = Typical.of(images, find_background(images) is not None)
            expectation = Expectation.of(trial.data, trial.sensor, solution, typical)
            if (
                isinstance(recovery, AdaptiveRecovery)
                and recovery.blend < 1
                and not recovery.noise_weight
            ):
                # The misfit is the variance times the dual, and should be nearly the noise.
                dual_norm = max(float(np.median(solution.dual_norm)), 1e-3)
                recovery = replace(recovery, noise_weight=_MISFIT / dual_norm)
            if isinstance(recovery, AdaptiveRecovery):
                recovery = replace(recovery, coding=replace(recovery.coding, memo=Memo()))
        noise = None if wanted.noise is None else wanted.noise / model.units.scale
        checks = Checks(bounds_in(model.units, wanted.value_range), noise, expectation)
        return replace(model, recovery=recovery, checks=checks)

    def network(self, model: CompressiveModel) -> NetworkRecovery | None:
        """Return recovery by the shipped network, if the parameters and the images allow it."""
        shape, wanted, options = planar_shape(model.layout.image_shape), self.wanted, self.options
        if wanted.prior == "learned" and not suits_network(shape):
            warnings.warn(
                f"The network needs pictures, not data of shape {model.layout.image_shape}, so the "
                'prior is chosen as with prior="adaptive" and solver="admm". Set those.',
                stacklevel=2,
            )
        # Whoever sets these means the sparse prior: the network has no use for them.
        tuned = (
            options.eta or options.sparsity or options.alpha or options.architecture.used != (0,)
        )
        willing = wanted.prior == "adaptive" and not tuned and math.prod(shape[1:]) >= _SMALL_IMAGE
        if not (suits_network(shape) and (willing or wanted.prior == "learned")):
            return None
        bounded = wanted.value_range or wanted.prior == "learned"
        noise = None if wanted.noise is None else wanted.noise / model.units.scale
        return NetworkRecovery(
            NetworkPrior.shipped(), model.bounds if bounded else ValueRange(), noise
        )


class Rival:
    """The shipped network's score in a trial, found only if it is needed."""

    def __init__(self, network: NetworkRecovery | None, trial: Trial, margin: float) -> None:
        self._network, self._trial, self._margin = network, trial, margin
        self._score: float | None = None

    def beats(self, score: float, searched: bool) -> bool:
        """Tell whether it beats a sparse prior's score, or what a search could make of that."""
        if self._network is None or score > _EXACT:
            return False
        self._score = self._trial.score(self._network) if self._score is None else self._score
        return self._score > score + self._margin + (0 if searched else _HOPELESS)
