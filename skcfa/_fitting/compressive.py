"""The steps that the compressive fits share, on clean images and in situ."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from numpy.random import RandomState

from skcfa._dictionary.clean_step import choose_eta
from skcfa._dictionary.filters import non_negative, normalize
from skcfa._fitting.cache import cached
from skcfa._fitting.dictionary import learn_first_layer, learn_upper_layers
from skcfa._fitting.model import CompressiveModel
from skcfa._fitting.validation import Trial
from skcfa._inputs.batch import Batch
from skcfa._inputs.crops import crop_size
from skcfa._priors.factor_model import FactorDenoiser
from skcfa._priors.factor_training import factor_trainer, first_factors, noisy_minibatches
from skcfa._priors.network import suits_network
from skcfa._priors.training import N_PARTS, DenoiserTrainer
from skcfa._recovery.candidates import with_limits
from skcfa._recovery.lasso import ETA_SHARE
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.types import Array, Shape, Weights
from skcfa._runtime.warn import warn
from skcfa.exceptions import UnusedParameterWarning

if TYPE_CHECKING:
    from skcfa._estimators.compressive import CompressiveCFATransformer

_PIXELS_PER_ITERATION = 60_000


def update_dictionary(
    estimator: CompressiveCFATransformer,
    model: CompressiveModel,
    batch: Batch,
    rng: RandomState,
    *,
    one_pass: bool,
) -> None:
    """Go on learning the filters of every layer, except for a first layer that the user gave."""
    if estimator.dictionary is None:
        learn_first_layer(estimator, model, batch, rng, one_pass=one_pass)
    learn_upper_layers(estimator, model, batch, one_pass=one_pass)


def choose_lasso_eta(estimator: CompressiveCFATransformer, model: CompressiveModel) -> None:
    """Set the automatic η of the paper's recovery, which follows the filters."""
    filters = model.dictionary.for_solver(model.shape[0])
    model.eta = ETA_SHARE * choose_eta(filters, estimator._alpha(model))


def start_factors(model: CompressiveModel, rng: RandomState) -> None:
    """Give the model an untrained factor model, built on the first layer of its dictionary."""
    model.factors = first_factors(normalize(model.dictionary.filters[0]), model.shape, rng)


def plan_factor_training(
    estimator: CompressiveCFATransformer,
    factors: FactorDenoiser,
    shape: Shape,
    *,
    iterations: int,
    pixels: float,
    most_pixels: float,
) -> DenoiserTrainer:
    """Return ``factor_trainer``, with the user's constraints on the filters and ``batch_size``."""
    first = factors.weights["filters0"]

    def project_filters(moved: Array) -> Array:
        filters = moved if estimator.dictionary is None else first
        return non_negative(filters) if estimator.positive_filters else filters

    trainer = factor_trainer(
        factors,
        shape,
        iterations=iterations,
        pixels=pixels,
        most_pixels=most_pixels,
        project_filters=project_filters,
    )
    if estimator.batch_size is None:
        return trainer
    crop_pixels = math.prod(crop_size(shape, first.shape[-2:]))
    return replace(trainer, pixels=crop_pixels * estimator.batch_size / N_PARTS)


def train_factors(
    estimator: CompressiveCFATransformer,
    model: CompressiveModel,
    batch: Batch,
    rng: RandomState,
    *,
    share: float = 1.0,
) -> None:
    """Train the factor model on noisy copies of some images, for a ``share`` of ``max_iter``."""
    factors = model.factors
    assert factors
    bounds = estimator._bounds(model)
    iterations = math.ceil(share * estimator.max_iter)
    trainer = plan_factor_training(
        estimator,
        factors,
        planar_shape(batch.typical_shape),
        iterations=iterations,
        pixels=batch.mean_pixels * len(batch),  # An iteration is an epoch, if the data are few.
        most_pixels=_PIXELS_PER_ITERATION,
    )

    def train() -> tuple[Weights, Array]:
        filter_size = factors.weights["filters0"].shape[-2:]
        minibatches = noisy_minibatches(batch, filter_size, trainer.pixels, bounds, rng)
        trained, losses = trainer(factors, minibatches, estimator._workers)
        return trained.weights, losses

    constraints = estimator.dictionary is None, estimator.positive_filters
    key = factors.weights, batch.cache_key(), bounds, trainer.steps, trainer.pixels, constraints
    weights, losses = cached(estimator._cache(model), rng, key, train)
    model.set_factors(factors.with_weights(weights))
    model.add_losses(losses, iterations)


def fine_tunes(estimator: CompressiveCFATransformer, model: CompressiveModel) -> bool:
    """Tell whether the network, trained further on the user's data, is a candidate."""
    return estimator._fine_tuning_steps > 0 and suits_network(model.shape)


def adopt(estimator: CompressiveCFATransformer, model: CompressiveModel, chosen: Trial) -> None:
    """Give the model the prior that won, with the errors that are usual for it."""
    if estimator.dictionary is not None and not isinstance(chosen.prior.denoiser, FactorDenoiser):
        warn(
            "dictionary serves the codes and the features, but not the recovery: a prior that "
            "does not use it recovered held-out data better. To recover with it all the same, "
            'set prior="l1".',
            UnusedParameterWarning,
        )
    model.prior = with_limits(chosen.prior, chosen.solution, estimator._bounds(model))
