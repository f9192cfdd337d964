"""Images or measurements in, CompressiveModel out."""

import math
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np
from numpy.random import RandomState

from skcfa._learning.clean import Simulation
from skcfa._learning.dictionary import (
    first_filters,
    keep,
    learn_dictionary,
    learn_first_layer,
    learn_upper_layers,
    resume,
)
from skcfa._learning.filters import FilterLearning, choose_alpha
from skcfa._learning.in_situ import guess_peak, learn_in_situ, take_measurements
from skcfa._learning.noise import allow_for_noise, assume_noise, estimate_noise
from skcfa._learning.options import Options, RecoveryOptions
from skcfa._learning.search import Search, choose_emphasis, stop_sooner
from skcfa._learning.statistics import find_background, is_shaded, remember
from skcfa._learning.trial import Trial, trial_size
from skcfa._model.adaptive import AdaptiveRecovery, Sharpened
from skcfa._model.batches import Dataset
from skcfa._model.coding import Coding
from skcfa._model.compressive import CompressiveModel
from skcfa._model.lasso import ETA_SHARE, LassoRecovery
from skcfa._model.model import Layout, Model, Progress
from skcfa._model.stack import Stack
from skcfa._model.unrolled import UnrolledRecovery
from skcfa._priors.stationary import Stationary
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.inputs import Samples, wrap_images
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import PerImage

_Sparse = TypeVar("_Sparse", AdaptiveRecovery, LassoRecovery)


def _for_measurements(coding: Coding, filters: Array) -> Coding:
    """Settle η. What the trials factor goes in a memo of their own, and not with the Model."""
    return replace(coding, eta=coding.eta_for(filters, ETA_SHARE), memo=Memo())


def _bounds(model: CompressiveModel) -> ValueRange:
    return ValueRange(*(end / model.units.scale for end in model.value_range or ()))


def _with_recovery(model: CompressiveModel, recovery: _Sparse) -> CompressiveModel:
    recovery = replace(recovery, coding=replace(recovery.coding, memo=Memo()))
    return replace(model, recovery=recovery, eta=recovery.coding.eta_for(recovery.filters))


def _weigh_layers(model: CompressiveModel, trial: Trial, recovery: _Sparse) -> CompressiveModel:
    stack = model.stack
    if stack.used != (0,):
        first = stack.filters[0].shape[1] if 0 in stack.used else 0
        emphasis = choose_emphasis(trial, replace(recovery, filters=model.filters), first)
        model = replace(model, emphasis=emphasis)
        recovery = replace(recovery, filters=model.filters * emphasis)
    return _with_recovery(model, recovery)


@dataclass(frozen=True)
class CompressiveLearning:
    """One call of ``fit`` or ``partial_fit``."""

    dataset: Dataset
    options: Options
    wanted: RecoveryOptions
    rng: RandomState

    def fit(self, layout: Layout, camera: Camera, once: bool) -> CompressiveModel:
        """Learn the filters, and choose how to recover."""
        if self.wanted.in_situ:
            return self._fit_in_situ(layout, camera)
        samples, wanted = self.dataset.samples, self.wanted
        value_range = wanted.value_range
        if wanted.infer_range and samples.low < samples.high:
            value_range = samples.low, samples.high
        elif value_range:
            low, high = value_range
            if max(low - samples.low, samples.high - high) > 0.5 * (high - low):
                raise ValueError(
                    f"The images run from {samples.low:g} to {samples.high:g}, far outside "
                    f"value_range={value_range}. Give it in the images' units."
                )
        arguments = samples, layout, self.options, camera.seed, self.rng
        shading, given = wanted.prior != "l1", wanted.dictionary
        base = learn_dictionary(*arguments, once=once, shading=shading, given=given)
        samples, per_image = replace(samples, units=base.units), self.dataset.per_image_sensing
        model = self._choose_recovery(self._extend(base, camera, value_range), samples, per_image)
        if once and not per_image:
            model = replace(model, retained=remember(None, samples, layout.image_shape, self.rng))
        return model

    def update(self, model: CompressiveModel) -> CompressiveModel:
        """Go once through more data."""
        options, rng = self.options, self.rng
        if model.in_situ:
            data, sensor, unit = take_measurements(self.dataset, model.camera, rng)
            trial = Trial(data * (unit / model.units.scale), sensor, None, options.workers)
            return self._learn_in_situ(model, trial)
        samples = replace(self.dataset.samples, units=model.units)
        if self.wanted.dictionary is None:
            model = learn_first_layer(model, samples, options, rng, once=True)
        model = learn_upper_layers(model, samples, options, rng, once=True)
        if model.value_range and self.wanted.infer_range:
            low, high = model.value_range
            model = replace(model, value_range=(min(low, samples.low), max(high, samples.high)))
            model = replace(model, recovery=model.recovery.with_bounds(_bounds(model)))
        if self.dataset.per_image_sensing:
            return model
        retained = remember(model.retained, samples, model.layout.image_shape, rng)
        model = replace(model, retained=retained)
        if len(retained) < 1.5 * model.n_chosen_on:
            return model
        return self._choose_recovery(model, wrap_images(retained), None)

    def _extend(
        self, base: Model, camera: Camera, value_range: tuple[float, float] | None
    ) -> CompressiveModel:
        """Return a model that recovers as the paper does."""
        coding = _for_measurements(base.coding, base.filters)
        return CompressiveModel(
            **{field.name: getattr(base, field.name) for field in fields(base)},
            camera=camera,
            recovery=LassoRecovery(base.filters, coding),
            eta=coding.eta_for(base.filters),
            value_range=value_range,
            noise=self.wanted.noise or 0.0,
            in_situ=self.wanted.in_situ,
        )

    def _choose_recovery(
        self, model: CompressiveModel, samples: Samples, per_image: PerImage
    ) -> CompressiveModel:
        """Choose the prior, and train the unrolled solver, on clean images."""
        model, wanted = replace(model, n_chosen_on=len(samples)), self.wanted
        if wanted.prior == "l1":
            coding = _for_measurements(model.coding, model.filters)
            return _with_recovery(model, LassoRecovery(model.filters, coding))
        noise, workers = model.noise / model.units.scale, self.options.workers
        simulation = Simulation(samples, model.camera, per_image, noise, workers, self.rng)
        trial, gaussian = simulation.trial, simulation.choose_gaussian()
        background, filters = find_background(simulation.truth), resume(model).filters
        coding = _for_measurements(model.coding, filters)
        template = AdaptiveRecovery(filters, coding, gaussian, _bounds(model))
        rounds = 0 if wanted.unrolled else trial.rounds
        search = Search(trial, template, self.options.eta is None)
        recovery = search.run([] if background is None else [background], noise > 0, rounds)
        if rounds:
            recovery = allow_for_noise(trial, recovery) if wanted.noise is None else recovery
            recovery = stop_sooner(trial, recovery)
        model = _weigh_layers(model, trial, recovery)
        recovery = replace(recovery, filters=model.filters * model.emphasis)
        iterations = (
            simulation.train_iterations(recovery, wanted.steps) if wanted.unrolled else None
        )
        recovery = replace(
            recovery,
            gaussian=simulation.refit(gaussian),
            coding=replace(recovery.coding, memo=Memo()),
        )
        return replace(
            model, recovery=UnrolledRecovery(recovery, iterations) if iterations else recovery
        )

    def _fit_in_situ(self, layout: Layout, camera: Camera) -> CompressiveModel:
        options, wanted, workers = self.options, self.wanted, self.options.workers
        data, sensor, unit = take_measurements(self.dataset, camera, self.rng)
        peak = unit * guess_peak(data, sensor)
        limit = max(map(abs, wanted.value_range or [np.inf]))
        if peak > 4 * limit and data.any():
            raise ValueError(
                f"The measurements imply pixels of about {peak:.3g}, far outside value_range="
                f"{wanted.value_range}. Give it in the units that the sensing implies."
            )
        units = Units(limit if limit < 3 * peak else peak)
        data, few = data * (unit / units.scale), slice(trial_size(math.prod(sensor.shape[1:])))
        trial = Trial(data[few], sensor.take(few), None, workers)
        estimate = trial.estimate(Stationary())
        coding = options.coding(choose_alpha(2 * estimate))  # It is smoother than the images are.
        if wanted.dictionary is None:
            kinds = (False, True) if wanted.prior != "l1" and is_shaded(estimate) else (False,)
            starts = [first_filters(layout, options, shading, self.rng) for shading in kinds]
        else:
            starts = [FilterLearning(wanted.dictionary.astype(layout.dtype))]
        bases = [
            Model(layout, units, Stack([s.filters]), Progress(s.shading), coding, camera.seed)
            for s in starts
        ]
        models = [self._extend(base, camera, wanted.value_range) for base in bases]
        model = models[0] if wanted.prior == "l1" else self._choose_prior_in_situ(models, trial)
        model = self._learn_in_situ(model, Trial(data, sensor, None, workers))
        if not isinstance(recovery := model.recovery, AdaptiveRecovery):
            return self._extend(
                Model(layout, units, model.stack, model.progress, coding, camera.seed), camera, None
            )
        recovery = replace(recovery, filters=resume(model).filters)
        if wanted.noise is None:
            model = replace(model, noise=estimate_noise(trial, recovery) * units.scale)
        elif wanted.noise:
            recovery = assume_noise(trial, recovery, wanted.noise / units.scale)
        return _weigh_layers(model, trial, recovery)

    def _choose_prior_in_situ(
        self, models: list[CompressiveModel], trial: Trial
    ) -> CompressiveModel:
        """Return the one of the models whose first filters suit the data, with a prior for them."""
        bounds = _bounds(models[0])
        levels = {0.0, bounds.low, bounds.high} - {-np.inf, np.inf}
        backgrounds = sorted(level for level in levels if bounds.low <= level <= bounds.high)
        templates = [
            AdaptiveRecovery(m.filters, _for_measurements(m.coding, m.filters), Sharpened(), bounds)
            for m in models
        ]
        searches = [Search(trial, template, self.options.eta is None) for template in templates]
        best = int(np.argmax([search.start(backgrounds) for search in searches]))
        recovery = searches[best].run(backgrounds, self.wanted.noise != 0, trial.rounds)
        return _with_recovery(models[best], recovery)

    def _learn_in_situ(self, model: CompressiveModel, trial: Trial) -> CompressiveModel:
        options, learning = self.options, resume(model)
        recovery = model.recovery.with_coding(learning.filters, replace(model.coding, memo=Memo()))
        assert isinstance(recovery, AdaptiveRecovery | LassoRecovery)
        quiet = replace(options, workers=Workers(options.workers.n_jobs))
        trainer = quiet.trainer(model.coding, self.rng)

        def learn(learning: FilterLearning, images: Array, updates: int) -> None:
            trainer.train(learning, wrap_images(images), updates)

        if self.wanted.dictionary is None:
            model = keep(model, learn_in_situ(trial, recovery, learning, learn, options.max_iter))
        if not options.architecture.deep:
            return model
        images = trial.run(replace(recovery, filters=resume(model).filters)).images
        return learn_upper_layers(model, wrap_images(images), options, self.rng, once=False)
