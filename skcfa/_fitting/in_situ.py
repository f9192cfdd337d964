"""``fit`` of a compressive transformer in situ: from measurements alone.

Each denoiser is trained on what the solver makes of the measurements. It is kept only if it then
predicts held-out measurements better than the denoiser that needs no training.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.dictionary import Dictionary
from skcfa._dictionary.learning import choose_alpha
from skcfa._fitting.compressive import (
    adopt,
    choose_lasso_eta,
    fine_tunes,
    plan_factor_training,
    start_factors,
    train_factors,
    update_dictionary,
)
from skcfa._fitting.dictionary import (
    learn_features,
    learn_first_layer,
    learn_upper_layers,
    start_dictionary,
)
from skcfa._fitting.measured_images import MeasuredImages
from skcfa._fitting.model import CompressiveModel
from skcfa._fitting.validation import Trial, ValidationSet
from skcfa._inputs.batch import Batch
from skcfa._noise.model import NoiseModel
from skcfa._noise.posterior import PowerLawMixture
from skcfa._priors.factor_model import FactorDenoiser
from skcfa._priors.factor_training import noisy_minibatches
from skcfa._priors.fine_tuning import network_to_tune, network_trainer
from skcfa._priors.losses import Minibatch
from skcfa._priors.network import NetworkDenoiser, suits_network
from skcfa._priors.stationary import Stationary
from skcfa._priors.training import DenoiserTrainer, TrainedDenoiser
from skcfa._recovery.non_negativity import seems_non_negative
from skcfa._recovery.plug_and_play import Prior
from skcfa._recovery.solution import Solution
from skcfa._recovery.training_in_solver import minibatches_in_solver
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa.sensing._coherence import is_orthogonal, leaves_white_errors

if TYPE_CHECKING:
    from skcfa._estimators.compressive import CompressiveCFATransformer

_PRIMING = 0.4  # The share of ``max_iter`` in which the factor model learns the first recoveries.
# An iteration visits this share of the pixels, but no fewer and no more than these counts.
_VISITED = 0.45
_FEWEST_PIXELS = 45_000
_MOST_PIXELS = 150_000
_PASSES = 3  # The most passes that an iteration makes over a stream's batch, which never returns.
_NETWORK_RATE = 0.004
_FACTORS_RATE = 0.4  # The factor model's learning rate in the solver, over that on clean images.
# A training is checked for early stopping after these shares of its steps. On recoveries, each
# check also renews the examples. A stream's training is never cut short, as it may pay only later.
_CHECKS = (0.25, 0.5, 0.75, 1.0)
_CHECKS_IN_SOLVER = (0.25, 1.0)
_CHECKS_IN_STREAM = (1.0,)
_LEAST_GAIN = 0.2  # dB
_UPDATES_PER_TURN = 15  # Updates of the paper's filters between two recoveries.


def fit_in_situ(
    estimator: CompressiveCFATransformer,
    model: CompressiveModel,
    batch: Batch,
    rng: RandomState,
    *,
    stream: bool,
) -> None:
    """Fill in a new model. With ``stream``, this is the first call of ``partial_fit``."""
    images = _measured_images(estimator, model, batch, rng)
    model.units = images.units(estimator._stated_range(model))
    validation = _validation_set(estimator, model, images)
    # The factor makes up for the estimate being smoother than the images.
    model.alpha = choose_alpha(2 * Stationary().estimate(validation.data, validation.sensor))
    start_dictionary(estimator, model, rng)

    if model.prior is None:
        choose_lasso_eta(estimator, model)
        _learn_for_lasso(estimator, model, validation, rng, stream=stream)
        choose_lasso_eta(estimator, model)
        return

    # The factor model starts from the filters of the untrained recoveries, and first learns those.
    untrained = _untrained_trial(estimator, model, validation)
    recoveries = Batch.from_planar(untrained.solution.images)
    start_factors(model, rng)
    if estimator.dictionary is None:
        learn_first_layer(estimator, model, recoveries, rng, one_pass=False)
        start_factors(model, rng)
        model.dictionary = Dictionary(model.dictionary.filters)  # Later learning starts afresh.
    train_factors(estimator, model, recoveries, rng, share=_PRIMING)

    iterations = estimator.max_iter - math.ceil(_PRIMING * estimator.max_iter)
    _learn(
        estimator, model, images, validation, untrained, rng, iterations=iterations, stream=stream
    )


def update_in_situ(
    estimator: CompressiveCFATransformer, model: CompressiveModel, batch: Batch, rng: RandomState
) -> None:
    """Learn from more measurements, in a later call of ``partial_fit``."""
    images = _measured_images(estimator, model, batch, rng)
    validation = _validation_set(estimator, model, images)
    if model.prior is None:
        _learn_for_lasso(estimator, model, validation, rng, stream=True)
    else:
        current = validation.evaluate(model.prior)
        _learn(
            estimator,
            model,
            images,
            validation,
            current,
            rng,
            iterations=estimator.max_iter,
            stream=True,
        )


def _measured_images(
    estimator: CompressiveCFATransformer, model: CompressiveModel, batch: Batch, rng: RandomState
) -> MeasuredImages:
    """Return the measurements to learn from, and note the fault that they share."""
    image_shape = model.layout.image_shape
    sensing = batch.sensing or estimator._fitted_sensing(model, image_shape)
    noise = estimator._noise_model(model, sensing)
    # Images that are measured as they are read give no photon counts.
    noise = replace(noise, photons=noise.photons and batch.measured)
    images = MeasuredImages(batch, sensing, image_shape, noise, rng)
    if model.prior:
        model.fault = images.find_fault()
    return images


def _validation_set(
    estimator: CompressiveCFATransformer, model: CompressiveModel, images: MeasuredImages
) -> ValidationSet:
    """Note the law of the measurements' noise, and return the first few to validate on."""
    if model.prior:
        model.noise_law = images.find_law(model.units)
    data, sensor, noise = images.first(model.units)
    return ValidationSet(
        data,
        sensor,
        truth=None,
        noise=noise,
        bounds=estimator._bounds(model),
        workers=estimator._workers,
    )


def _untrained_trial(
    estimator: CompressiveCFATransformer, model: CompressiveModel, validation: ValidationSet
) -> Trial:
    """Recover without training. If a bound at zero does better, the model keeps that bound."""
    assert model.prior
    priors = [model.prior]
    if validation.noise.law and not suits_network(model.shape):
        mixture = PowerLawMixture.fit(validation.data, validation.sensor)
        priors += [replace(model.prior, gaussian=mixture)] if mixture else []
    free = validation.choose(map(validation.evaluate, priors))
    zero = model.units.level(0.0)
    if seems_non_negative(free.solution, zero).mean() < 0.5:
        return free
    validation.bounds = validation.bounds.at_least(zero)
    bounded = validation.evaluate(free.prior)
    model.non_negative = validation.choose([free, bounded]) is bounded
    validation.bounds = estimator._bounds(model)
    return bounded if model.non_negative else free


def _learn(
    estimator: CompressiveCFATransformer,
    model: CompressiveModel,
    images: MeasuredImages,
    validation: ValidationSet,
    first: Trial,
    rng: RandomState,
    *,
    iterations: int,
    stream: bool,
) -> None:
    """Train denoisers to beat a ``first`` trial, and learn the rest from the best recoveries."""
    pixels = math.prod(model.shape[1:]) * len(images)
    n_seen = model.n_chosen_on + len(images)
    # In a stream, the steps shrink as each batch becomes a smaller part of what has been seen.
    pace = math.sqrt(len(images) / n_seen)
    training = _Training(
        model,
        images,
        validation,
        rng,
        best=first,
        checks_in_solver=_CHECKS_IN_STREAM if stream else _CHECKS_IN_SOLVER,
    )

    if iterations and model.factors:
        visited = min(pixels * (_PASSES if stream else 1), max(_VISITED * pixels, _FEWEST_PIXELS))
        trainer = plan_factor_training(
            estimator,
            model.factors,
            model.shape,
            iterations=iterations,
            pixels=visited,
            most_pixels=_MOST_PIXELS,
        )
        trainer = replace(trainer, rate=pace * trainer.rate)
        start = validation.evaluate(Prior(model.factors))
        training.best = validation.choose([first, start])
        model.factors, losses = training.run(model.factors, start.solution, trainer)
        model.add_losses(losses, math.ceil(iterations * len(losses) / trainer.steps))

    if fine_tunes(estimator, model):
        network = first.prior.denoiser
        if not isinstance(network, NetworkDenoiser) or network.name == NetworkDenoiser.name:
            network = network_to_tune(Batch.from_planar(training.best.solution.images), rng)
        trainer = network_trainer(
            model.shape, model.shape[0] * pixels, estimator._fine_tuning_steps
        )
        training.run(network, first.solution, replace(trainer, rate=pace * _NETWORK_RATE))

    best = training.best
    adopt(estimator, model, best)
    model.n_chosen_on = n_seen
    if validation.noise.levels is None:
        sigma = math.sqrt(np.mean(best.solution.sigma**2))
        model.estimated_noise = sigma * float(np.mean(validation.sensor.gain)) * model.units.scale
    recoveries = Batch.from_planar(best.solution.images)
    update_dictionary(
        estimator, model, recoveries, rng, one_pass=stream and model.features is not None
    )
    learn_features(estimator, model, recoveries, stream=stream)


@dataclass
class _Training:
    """Trains denoisers without clean images, and remembers the trial that has done best."""

    model: CompressiveModel
    images: MeasuredImages
    validation: ValidationSet
    rng: RandomState
    best: Trial
    checks_in_solver: tuple[float, ...]

    def run(
        self, denoiser: TrainedDenoiser, start: Solution, trainer: DenoiserTrainer
    ) -> tuple[TrainedDenoiser, Array]:
        """Return the trained denoiser and the losses. ``start`` is its result before training.

        The training stops early unless gaining as much again would put the denoiser in the lead.
        """
        validation = self.validation
        in_solver = self._minibatches_in_solver(start, trainer)
        # Only the share of the held-out error that is not noise can fall.
        noise_share = np.mean(start.sigma**2) / (validation.errors(start.images).var() + 1e-20)
        least_gain = _LEAST_GAIN * max(1 - noise_share, 0.1)
        losses = np.zeros(0)
        for end in self.checks_in_solver if in_solver else _CHECKS:
            stage = replace(trainer, steps=math.ceil(end * trainer.steps) - len(losses))
            if not stage.steps:
                continue
            if in_solver and isinstance(denoiser, FactorDenoiser):
                stage = replace(stage, rate=_FACTORS_RATE * stage.rate, decay=0.0)
            minibatches = in_solver or self._minibatches_of_recoveries(stage)
            denoiser, more_losses = stage(denoiser, minibatches, validation.workers)
            losses = np.append(losses, more_losses)

            new = validation.evaluate(Prior(denoiser, trained_in_solver=True))
            leader = self.best
            # More training of the denoiser that leads already is kept, unless it clearly harms.
            leads = leader.prior.denoiser.name == denoiser.name
            self.best = validation.choose([new, leader] if leads else [leader, new])
            score = validation.score(new.solution.images)
            gain = score - validation.score(start.images)
            if gain < max(validation.score(leader.solution.images) - score, least_gain):
                break
        return denoiser, losses

    def _minibatches_in_solver(
        self, start: Solution, trainer: DenoiserTrainer
    ) -> Iterator[Minibatch] | None:
        """Return minibatches for Stein's loss, or None if the solver's errors are not white."""
        validation = self.validation
        held = validation.held
        noise = validation.noise
        bounds = validation.bounds
        assert held
        levels = noise.white_levels()
        if is_orthogonal(held.whole) and levels is not None:
            # Every pixel is measured, so the data are images plus white noise. Only the held-out
            # pixels have to be simulated.
            noise = NoiseModel(levels)
            sigma = np.sqrt(np.mean(levels**2)) / held.whole.gain
            first = held.completed(start.images, sigma), held.whole
        elif leaves_white_errors(validation.sensor.take(slice(1))):
            first = validation.data, validation.sensor
        else:
            return None
        cohorts = self.images.cohorts(first, self.model.units, trainer.pixels, self.rng)
        return minibatches_in_solver(
            cohorts,
            shape=self.model.shape,
            noise=noise,
            bounds=bounds,
            trainer=trainer,
            rng=self.rng,
        )

    def _minibatches_of_recoveries(self, trainer: DenoiserTrainer) -> Iterator[Minibatch]:
        """Return noisy copies of the best recoveries of the validation set, and of other images."""
        validation = self.validation
        images = self.best.solution.images
        others = self.images.others(self.model.units, self.rng)
        if others:
            recovered = validation.recover(validation.solver(self.best.prior), others)
            images = np.concatenate([images, recovered.images])
        filter_size = self.model.dictionary.filters[0].shape[-2:]
        return noisy_minibatches(
            Batch.from_planar(images), filter_size, trainer.pixels, validation.bounds, self.rng
        )


def _learn_for_lasso(
    estimator: CompressiveCFATransformer,
    model: CompressiveModel,
    validation: ValidationSet,
    rng: RandomState,
    *,
    stream: bool,
) -> None:
    """Learn as the paper does: recover and update the filters in turn, until two turns fail."""
    trainer = replace(estimator._filter_trainer(model, rng), workers=Workers(estimator.n_jobs))
    n_updates = estimator.max_iter if estimator.dictionary is None else 0

    def recover(dictionary: Dictionary) -> Array:
        return validation.recover(partial(estimator._lasso(model), dictionary=dictionary)).images

    latest = model.dictionary
    images = recover(latest)
    failures = 0
    with validation.workers.bar("Learning in situ", n_updates, "update") as advance:
        for done in range(0, n_updates, _UPDATES_PER_TURN):
            count = min(_UPDATES_PER_TURN, n_updates - done)
            # What the filters failed to explain is put back, as that is what they have to learn.
            targets = Batch.from_planar(validation.sensor.project(images, validation.data))
            latest = latest.update(targets, trainer, count)
            advance(count)
            recovered = recover(latest)
            if validation.prefers(recovered, images):
                model.dictionary = latest
                images = recovered
            else:
                failures += 1
                if failures == 2:
                    break
    model.dictionary = replace(model.dictionary, history=latest.history)
    recoveries = Batch.from_planar(images)
    learn_upper_layers(estimator, model, recoveries, one_pass=False)
    learn_features(estimator, model, recoveries, stream=stream)
