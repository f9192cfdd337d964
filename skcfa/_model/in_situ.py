"""Measurements in, CompressiveModel out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.admm import Solution
from skcfa._dictionary.learning import choose_alpha
from skcfa._model.batches import Dataset
from skcfa._model.compressive import CompressiveModel
from skcfa._model.dictionary import (
    first_model,
    keep,
    learn_features,
    learn_first_layer,
    learn_upper_layers,
    resume,
)
from skcfa._model.model import Layout, Progress
from skcfa._model.recipe import Recipe, with_lasso
from skcfa._model.validation import Candidate, ValidationSet, choose, evaluate, recover_all
from skcfa._priors.factor_model import FactorPrior
from skcfa._priors.factor_training import minibatches_of
from skcfa._priors.fine_tuning import network_to_tune, network_trainer
from skcfa._priors.losses import Minibatch, Trainable
from skcfa._priors.network import NetworkPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.training import DenoiserTrainer, Prior
from skcfa._recovery.data_term import Measurements, implied_units
from skcfa._recovery.in_situ import find_noise, minibatches_in_solver
from skcfa._recovery.message_passing import GUIDED, PROBED
from skcfa._recovery.plug_and_play import DenoiserRecovery, suits_message_passing
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import wrap_images
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._coherence import is_orthogonal
from skcfa.sensing._sensor import Sensor

_VALIDATED_PIXELS, _MOST_VALIDATED = 130_000, 256
_BURST = 5
_UPDATES_PER_TURN = 15  # Of the paper's filters.
_FAINTEST_NOISE = 0.25  # Of the error in held-out measurements. Less changes no prediction.
_PRIMING = 0.4  # The share of ``max_iter`` in which the factor model learns the first recoveries.
# What an iteration visits: a share of the pixels, but at least so many if there are, and at most.
_VISITED, _FEWEST_PIXELS, _MOST_PIXELS = 0.45, 45_000, 150_000
_PASSES = 3  # The most that an iteration makes over a stream's batch, which never comes again.
_NETWORK_RATE = 0.004
_FACTORS_RATE = 0.4  # In the solver, over that on clean images.
# The shares of a training at which turns end. In the solver, examples are fresh without turns.
_TURNS, _TURNS_IN_SOLVER = (0.25, 0.5, 0.75, 1.0), (0.25, 1.0)
_TURNS_OF_BATCH = (1.0,)  # In the solver too. What a stream's batch teaches may pay only later.
_LEAST_GAIN = 0.2  # dB


def _tidy(measurements: Measurements) -> tuple[Array, Sensor]:
    """Return them repaired, and with any bursts cut down to the usual size."""
    data, sensor = measurements.repaired()
    norms = np.linalg.norm(data.astype(np.float64), axis=1, keepdims=True) + 1e-300
    usual = np.quantile(norms, 0.9, method="lower")
    bursts = (norms > _BURST * usual) & (len(data) > 4)
    return np.asarray(data * np.where(bursts, usual / norms, 1), np.float32), sensor


class MeasuredImages:
    """The images of one call, in a random order. Of the first few, some measurements are held out.

    The others are read only when they are needed, so memory does not grow with their number.
    """

    def __init__(self, dataset: Dataset, camera: Camera, rng: RandomState) -> None:
        samples, self.shape = dataset.samples, planar_shape(camera.image_shape)
        usable = np.arange(len(samples))
        if samples.ragged and not dataset.measured:  # One sensor serves one size.
            usable = np.flatnonzero([other == camera.image_shape for other in samples.shapes])
        self._dataset, self._camera, self._order = dataset, camera, rng.permutation(usable)
        count = np.clip(_VALIDATED_PIXELS // math.prod(self.shape[1:]), 1, _MOST_VALIDATED)
        self._validated = self._order[:count]

    def __len__(self) -> int:
        return len(self._order)

    def _measurements(self, index: Array, units: Units) -> Measurements:
        rows, _, sensing, measured = self._dataset.subset(index).batch(slice(0, None))
        camera, shape = self._camera, self._camera.image_shape
        rows = rows if measured else camera.measure(rows, shape, sensing)
        return Measurements(camera, rows, shape, units, sensing)

    def _read(self, index: Array, units: Units) -> tuple[Array, Sensor]:
        return _tidy(self._measurements(index, units))

    def choose_units(self, given: tuple[float, float] | None) -> Units:
        """Return the units that the measurements imply, with any range that was ``given``."""
        return implied_units(self._measurements(self._validated, Units()), _tidy, given)

    def validation_set(self, units: Units, workers: Workers) -> ValidationSet:
        """Return the first few images."""
        return ValidationSet(*self._read(self._validated, units), None, workers)

    def others(self, units: Units, rng: RandomState) -> tuple[Array, Sensor] | None:
        """Return the measurements of some images outside the validation set, if there are any."""
        count = len(self._validated)
        chosen = rng.permutation(self._order[count:])[:count]
        return self._read(chosen, units) if len(chosen) else None

    def cohorts(
        self, first: tuple[Array, Sensor], units: Units, pixels: float, rng: RandomState
    ) -> Iterator[tuple[Array, Sensor]]:
        """Yield the measurements of about so many ``pixels`` at a time, without end.

        ``first`` stands for the validation set's images, and holds nothing that is held out.
        """
        size, (data, sensor) = max(round(pixels / math.prod(self.shape[1:])), 1), first
        groups = np.split(np.arange(len(self)), [len(data)])
        while True:
            parts = (
                np.array_split(rng.permutation(g), -(-len(g) // size)) for g in groups if g.size
            )
            cohorts = list(chain(*parts))
            for some in (cohorts[i] for i in rng.permutation(len(cohorts))):
                if some[0] < len(data):
                    yield data[some], sensor.take(some)
                else:
                    yield self._read(self._order[some], units)


def peak_of(dataset: Dataset, model: CompressiveModel) -> float:
    """Return about the peak of some images, or of those that were measured, above any pedestal."""
    samples, offset = dataset.samples, model.units.offset
    if dataset.measured:
        camera = model.camera
        rows, shape, sensing, _ = dataset.batch(slice(0, 16))
        unit = samples.peak or 1.0
        estimate = Stationary().estimate(*camera.observe(rows / unit, shape, sensing))
        low, high = np.quantile(estimate, [0.001, 0.999]) * unit
    else:
        low, high = samples.low, samples.high
    return float(high - low if np.any(offset) else max(-low, high)) or 1.0


@dataclass
class _Training:
    """The trainings of one call, and the recovery that has predicted held-out measurements best."""

    model: CompressiveModel
    images: MeasuredImages
    validation: ValidationSet
    plain: DenoiserRecovery  # With the prior that needs no training.
    best: Candidate
    rng: RandomState
    turns_in_solver: tuple[float, ...]

    def _in_solver(
        self, prior: Trainable, start: Solution, trainer: DenoiserTrainer
    ) -> Iterator[Minibatch] | None:
        """Return what trains a prior by Stein's estimate, if errors are white."""
        validation, recovery = self.validation, self.plain
        first = validation.data, validation.sensor
        held = validation.held
        assert held
        if is_orthogonal(whole := held.whole) and not self.model.photons:
            # The images are as they were read, plus white noise, but where they are held out.
            found, guess = start.images, start.errors[:, 1:2]
            if (level := recovery.noise) is None:
                level = find_noise(
                    prior, recovery.bounds, held.completed(found, guess), whole, guess
                )
            recovery = recovery.with_noise(level)
            first = held.completed(found, level / whole.gain), whole
        elif not suits_message_passing(validation.sensor.take(slice(1))):
            return None
        cohorts = self.images.cohorts(first, self.model.units, trainer.pixels, self.rng)
        return minibatches_in_solver(cohorts, self.images.shape, recovery, trainer, self.rng)

    def _on_recoveries(self, trainer: DenoiserTrainer) -> Iterator[Minibatch]:
        """Return noisy copies of the best recoveries of the validation set, and of fresh images."""
        model, images = self.model, self.best.solution.images
        if fresh := self.images.others(model.units, self.rng):
            found = recover_all(self.best.recovery, *fresh, self.validation.workers)
            images = np.concatenate([images, found.images])
        size = model.stack.filters[0].shape[-2:]
        return minibatches_of(wrap_images(images), size, trainer.pixels, model.bounds, self.rng)

    def __call__(
        self, prior: Prior, start: Solution, trainer: DenoiserTrainer
    ) -> tuple[Prior, Array]:
        """Return a prior after its training, and the losses. ``start`` is what it recovers now.

        The training goes in turns, and ends early unless its gain so far, once more, would give it
        the lead.
        """
        validation, losses = self.validation, np.zeros(0)
        recovery = replace(self.plain, prior=prior, schedules=(PROBED, GUIDED))
        in_solver = self._in_solver(prior, start, trainer)
        # Only the part of the held-out error that is not noise can fall.
        noise = np.mean(start.errors[:, 1] ** 2) / (validation.errors(start.images).var() + 1e-20)
        for end in self.turns_in_solver if in_solver else _TURNS:
            if not (steps := math.ceil(end * trainer.steps) - len(losses)):
                continue
            turn = replace(trainer, steps=steps)
            if in_solver and isinstance(prior, FactorPrior):
                turn = replace(turn, rate=_FACTORS_RATE * turn.rate, decay=0.0)
            prior, more = turn(prior, in_solver or self._on_recoveries(turn), validation.workers)
            new, best = evaluate(replace(recovery, prior=prior), validation), self.best
            # More training of a denoiser that has won already is kept, unless it clearly harms.
            leads, losses = best.recovery.prior.name == prior.name, np.append(losses, more)
            self.best = choose([new, best] if leads else [best, new], validation)
            old, now, lead = (
                validation.score(s.images) for s in (start, new.solution, best.solution)
            )
            if now - old < max(lead - now, _LEAST_GAIN * max(1 - noise, 0.1)):
                break
        return prior, losses


class InSitu(Recipe):
    """Each denoiser is trained inside the solver, and counts only if it then predicts held-out
    measurements better than the prior that needs no training."""

    def fit(self, layout: Layout, camera: Camera, once: bool) -> CompressiveModel:
        """Learn the filters, and choose how to recover."""
        options, wanted = self.options, self.wanted
        images = MeasuredImages(self.dataset, camera, self.rng)
        units = images.choose_units(wanted.value_range)
        validation = images.validation_set(units, options.workers)
        # The estimate is smoother than the images are.
        alpha = choose_alpha(2 * Stationary().estimate(validation.data, validation.sensor))
        base = first_model(layout, units, options, alpha, camera.seed, self.rng, wanted.dictionary)
        model = self.extend(base, camera, wanted.value_range)
        if options.papers:
            return with_lasso(self._learn_filters(model, validation, once))
        model = self.with_denoiser(model, alpha)
        first = evaluate(self.untrained(model), validation)
        samples = wrap_images(first.solution.images)
        if wanted.dictionary is None:  # The factor model starts from the first recoveries' filters.
            model = learn_first_layer(model, samples, self.dictionary_options, self.rng, False)
            model = replace(self.with_denoiser(model, alpha), progress=Progress())
        model = self.train(model, samples, _PRIMING)
        iterations = options.max_iter - math.ceil(_PRIMING * options.max_iter)
        return self._learn(model, first, images, validation, iterations, once)

    def update(self, model: CompressiveModel) -> CompressiveModel:
        """Go on with more measurements."""
        images = MeasuredImages(self.dataset, model.camera, self.rng)
        validation = images.validation_set(model.units, self.options.workers)
        if not model.factors:
            return self._learn_filters(model, validation, True)
        assert isinstance(model.recovery, DenoiserRecovery)
        first = evaluate(model.recovery, validation)
        return self._learn(model, first, images, validation, self.options.max_iter, True)

    def _learn(
        self,
        model: CompressiveModel,
        first: Candidate,
        images: MeasuredImages,
        validation: ValidationSet,
        iterations: int,
        stream: bool,
    ) -> CompressiveModel:
        """Train the denoisers, and learn the rest from the best recoveries."""
        plain, shape, seen = self.untrained(model), images.shape, model.n_chosen_on + len(images)
        turns, passes = (_TURNS_OF_BATCH, _PASSES) if stream else (_TURNS_IN_SOLVER, 1)
        train = _Training(model, images, validation, plain, first, self.rng, turns)
        # In a stream, the steps shrink as each batch becomes a smaller part of what has been seen.
        pixels, pace = math.prod(shape[1:]) * len(images), math.sqrt(len(images) / seen)
        if iterations and (factors := model.factors):
            visited = min(passes * pixels, max(_VISITED * pixels, _FEWEST_PIXELS))
            trainer = self.trainer(model, shape, iterations, visited, _MOST_PIXELS)
            trainer = replace(trainer, rate=pace * trainer.rate)
            start = evaluate(replace(plain, prior=factors), validation)
            train.best = choose([first, start], validation)
            factors, losses = train(factors, start.solution, trainer)
            done = math.ceil(iterations * len(losses) / trainer.steps)
            model = replace(model, factors=factors).with_losses(losses, done)
        if self.fine_tunes(model):
            network = first.recovery.prior
            if not isinstance(network, NetworkPrior) or network.name == plain.prior.name:
                network = network_to_tune(wrap_images(train.best.solution.images), self.rng)
            trainer = network_trainer(shape, shape[0] * pixels, self.wanted.steps)
            trainer = replace(trainer, rate=pace * _NETWORK_RATE)
            train(network, first.solution, trainer)
        model, best = replace(model, n_chosen_on=seen, retained=None), train.best
        if self.wanted.noise is None:
            found = math.sqrt(np.mean(best.solution.errors[:, 1] ** 2))
            level = max(
                found, _FAINTEST_NOISE * float(validation.errors(best.solution.images).std())
            )
            model = replace(
                model, noise=level * float(np.mean(validation.sensor.gain)) * model.units.scale
            )
        samples = wrap_images(best.solution.images)
        model = self.update_dictionary(model, samples, once=model.features is not None and stream)
        return learn_features(self.adopt(model, best), samples, self.options, stream)

    def _learn_filters(
        self, model: CompressiveModel, validation: ValidationSet, stream: bool
    ) -> CompressiveModel:
        """Learn for ℓ1 coding, until two turns have failed."""
        options, learning, failures = self.options, resume(model), 0
        trainer = replace(options, workers=Workers(options.workers.n_jobs)).trainer(
            model.coding.penalty.alpha, self.rng
        )

        def recover(model: CompressiveModel) -> Array:
            model = replace(model, coding=replace(model.coding, memo=Memo()))
            return validation.run(model.current_recovery).images

        images, updates = recover(model), options.max_iter * (self.wanted.dictionary is None)
        with options.workers.bar("Learning in situ", updates, "update") as advance:
            for done in range(0, updates, _UPDATES_PER_TURN):
                count = min(_UPDATES_PER_TURN, updates - done)
                # What the filters failed to explain is what they have to learn.
                trainer.train(
                    learning, wrap_images(validation.sensor.project(images, validation.data)), count
                )
                advance(count)
                candidate = keep(model, learning)
                if validation.prefers(found := recover(candidate), images):
                    model, images = candidate, found
                elif (failures := failures + 1) == 2:
                    break
        model = replace(model, progress=replace(model.progress, history=np.array(learning.history)))
        model = learn_upper_layers(model, wrap_images(images), options, once=False)
        return learn_features(model, wrap_images(images), options, stream)
