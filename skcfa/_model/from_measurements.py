"""Measurements in, CompressiveModel out."""

import math
from dataclasses import replace

import numpy as np

from skcfa._dictionary.learning import choose_alpha
from skcfa._model.choice import Candidate, choose, evaluate
from skcfa._model.compressive import CompressiveModel
from skcfa._model.dictionary_recipe import (
    first_model,
    keep,
    learn_first_layer,
    learn_upper_layers,
    resume,
)
from skcfa._model.features_recipe import learn_features
from skcfa._model.measured_sample import MOST_PIXELS, guess_peak, take_measurements
from skcfa._model.model import Layout, Progress
from skcfa._model.recipe import Recipe, with_lasso
from skcfa._model.validation import ValidationSet
from skcfa._priors.stationary import Stationary
from skcfa._priors.statistics import retain
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._runtime.inputs import wrap_images
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._sensor import Sensor

_TURNS, _TURN_SHARE = 4, 0.5  # Of training on the best recoveries so far, and of ``max_iter``.
_UPDATES_PER_TURN = 15  # Of the paper's filters.
_PEDESTAL = 1.0  # Spans between the first estimates and zero. Those are narrower than the images.
_TUNING_PIXELS = 1_000_000
_TUNING_STEPS = 300  # Recovered images lack detail, and a long training learns the lack.
_FAINTEST_NOISE = 0.25  # Of the error in held-out measurements. Less changes no prediction.


class InSitu(Recipe):
    """Recovery and learning take turns. A model fitted to its own recoveries can get worse with
    each, so a new one counts only if it predicts held-out measurements better."""

    def fit(self, layout: Layout, camera: Camera, once: bool) -> CompressiveModel:
        """Learn the filters, and choose how to recover."""
        options, wanted = self.options, self.wanted
        data, sensor, units = self._measurements_and_units(camera)
        validation = ValidationSet(data, sensor, None, options.workers)
        # The estimate is smoother than the images are.
        alpha = choose_alpha(2 * Stationary().estimate(validation.data, validation.sensor))
        base = first_model(layout, units, options, alpha, camera.seed, self.rng, wanted.dictionary)
        model = self.extend(base, camera, wanted.value_range)
        if options.papers:
            return with_lasso(self._learn_filters(model, validation, once))
        model = self.with_denoiser(model, alpha)
        best = evaluate(self.untrained(model), validation)
        if wanted.dictionary is None:  # The factor model starts from the first recoveries' filters.
            samples = wrap_images(best.solution.images)
            model = learn_first_layer(model, samples, self.dictionary_options, self.rng, False)
            model = replace(self.with_denoiser(model, alpha), progress=Progress())
        return self._learn_factors(model, best, validation, once)

    def update(self, model: CompressiveModel) -> CompressiveModel:
        """Go on with more measurements."""
        if not model.factors:
            return self._learn_filters(model, self._validation_set(model), True)
        assert isinstance(model.recovery, DenoiserRecovery)
        validation = self._validation_set(model)
        return self._learn_factors(model, evaluate(model.recovery, validation), validation, True)

    def _measurements_and_units(self, camera: Camera) -> tuple[Array, Sensor, Units]:
        given, state = self.wanted.value_range, self.rng.get_state()
        data, sensor, unit = take_measurements(self.dataset, camera, Units(), self.rng)
        low, high = np.quantile(Stationary().estimate(data, sensor), [0.001, 0.999]) * unit
        offset = float(np.clip(0, low, high))
        if abs(offset) > _PEDESTAL * (high - low) > 1e-5 * abs(offset):
            offset = float(np.clip(0, *given)) if given and np.clip(0, *given) else offset
            self.rng.set_state(state)
            data, sensor, unit = take_measurements(
                self.dataset, camera, Units(offset=offset), self.rng
            )
        else:
            offset = 0.0
        peak = unit * guess_peak(data, sensor)
        limit = max(abs(end - offset) for end in given or [np.inf])
        if peak > 4 * limit and data.any():
            raise ValueError(
                f"The measurements imply pixels of about {offset + peak:.3g}, far outside "
                f"value_range={given}. Give it in the units that the sensing implies."
            )
        scale = limit if limit < 3 * peak else peak
        return data * (unit / scale), sensor, Units(scale, offset)

    def _validation_set(self, model: CompressiveModel, pixels: int = MOST_PIXELS) -> ValidationSet:
        data, sensor, unit = take_measurements(
            self.dataset, model.camera, model.units, self.rng, pixels
        )
        return ValidationSet(data * unit, sensor, None, self.options.workers)

    def _learn_factors(
        self,
        model: CompressiveModel,
        best: Candidate,
        validation: ValidationSet,
        stream: bool,
    ) -> CompressiveModel:
        recovery, earlier = best.recovery, [] if model.retained is None else [model.retained]
        for _ in range(_TURNS):
            images = np.concatenate([*earlier, best.solution.images])
            model = self.train(model, wrap_images(images), _TURN_SHARE)
            assert model.factors
            best = choose(
                [best, evaluate(replace(recovery, prior=model.factors), validation)], validation
            )
        if self.fine_tunes(model):
            samples = wrap_images(
                self._validation_set(model, _TUNING_PIXELS).run(best.recovery).images
            )
            steps = min(self.wanted.steps, _TUNING_STEPS)
            fine_tuned = self.fine_tuned(self.untrained(model), samples, validation, steps)
            best = choose(
                [best, evaluate(replace(recovery, prior=fine_tuned), validation)], validation
            )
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
        if stream:
            retained = retain(model.retained, samples, model.layout.image_shape, self.rng)
            model = replace(model, retained=retained)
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
