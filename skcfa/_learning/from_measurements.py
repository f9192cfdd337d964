"""Measurements in, CompressiveModel out."""

import math
from dataclasses import replace

import numpy as np

from skcfa._learning.adaptation import adapt
from skcfa._learning.compressive import (
    LARGE_IMAGE,
    Learning,
    Rival,
    for_measurements,
    weigh_layers,
    with_lasso,
    with_recovery,
)
from skcfa._learning.dictionary import (
    first_filters,
    keep,
    learn_first_layer,
    learn_upper_layers,
    resume,
)
from skcfa._learning.filters import FilterLearning, choose_alpha
from skcfa._learning.in_situ import MOST_PIXELS, guess_peak, learn_in_situ, take_measurements
from skcfa._learning.noise import assume_noise, estimate_noise
from skcfa._learning.search import Search
from skcfa._learning.statistics import find_background, is_shaded
from skcfa._learning.trial import Trial, trial_size
from skcfa._model.adaptive import AdaptiveRecovery, Sharpened
from skcfa._model.compressive import CompressiveModel
from skcfa._model.lasso import LassoRecovery
from skcfa._model.model import Layout, Model, Progress
from skcfa._model.network import NetworkRecovery
from skcfa._model.stack import Stack
from skcfa._priors.stationary import Stationary
from skcfa._runtime.inputs import wrap_images
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._sensor import Sensor

_MARGIN = 0.05  # dB on held-out measurements, by which the network must win.
_DOUBT = 10.0  # dB on one of them. Where chance could decide, the network is the safer choice.
_PEDESTAL = 1.0  # Spans between the first estimates and zero. Those are narrower than the images.
_ADAPTATION_PIXELS = 1_000_000
_ADAPTATION_STEPS = 300  # Recovered images lack detail, and a long training learns the lack.
_FAINTEST_NOISE = 0.25  # Of the error in held-out measurements. Less changes no prediction.


class LearningInSitu(Learning):
    """Every choice is judged by how it predicts measurements that were held out."""

    def fit(self, layout: Layout, camera: Camera, once: bool) -> CompressiveModel:
        """Learn the filters, and choose how to recover."""
        options, wanted, workers = self.options, self.wanted, self.options.workers
        data, sensor, units = self._measurements_and_units(camera)
        few = slice(trial_size(math.prod(sensor.shape[1:])))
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
        models = [self.extend(base, camera, wanted.value_range) for base in bases]
        whole, network = Trial(data, sensor, None, workers), self.network(models[0])
        if wanted.prior == "l1":
            return with_lasso(self._learn_filters(models[0], whole))
        large = math.prod(sensor.shape[1:]) >= LARGE_IMAGE and find_background(estimate) is None
        if network and (large or wanted.prior == "learned"):
            return self._use_network(models[-1], network, whole)

        doubt = _DOUBT / math.sqrt(trial.errors(estimate).size)
        bounds, rival = models[0].bounds, Rival(network, trial, _MARGIN - doubt)
        low, high = float(np.min(bounds.low)), float(np.max(bounds.high))
        levels = {0.0, low, high} - {-np.inf, np.inf}
        backgrounds = sorted(level for level in levels if low <= level <= high)
        templates = [
            AdaptiveRecovery(m.filters, for_measurements(m.coding, m.filters), Sharpened(), bounds)
            for m in models
        ]
        searches = [Search(trial, template, options.eta is None) for template in templates]
        best = int(np.argmax([search.start(backgrounds) for search in searches]))
        start, plain = searches[best].start(backgrounds), not searches[best].has_background
        if network and plain and rival.beats(start, searched=False):
            return self._use_network(models[best], network, whole)
        recovery = searches[best].run(backgrounds, wanted.noise != 0, trial.rounds)
        model = self._learn_filters(with_recovery(models[best], recovery), whole)
        recovery = replace(recovery, filters=model.first_layer)
        if network and rival.beats(trial.score(recovery), searched=True):
            return self._use_network(model, network, whole)
        if wanted.noise is None:
            model = replace(model, noise=estimate_noise(trial, recovery) * units.scale)
        elif wanted.noise:
            recovery = assume_noise(trial, recovery, wanted.noise / units.scale)
        return self.with_checks(weigh_layers(model, trial, recovery), trial)

    def update(self, model: CompressiveModel) -> CompressiveModel:
        """Go on with more measurements."""
        trial = self._trial(model)
        if isinstance(model.recovery, NetworkRecovery):
            return self._use_network(model, model.recovery, trial)
        return self._learn_filters(model, trial)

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

    def _trial(self, model: CompressiveModel, pixels: int = MOST_PIXELS) -> Trial:
        data, sensor, unit = take_measurements(
            self.dataset, model.camera, model.units, self.rng, pixels
        )
        return Trial(data * unit, sensor, None, self.options.workers)

    def _use_network(
        self, model: CompressiveModel, recovery: NetworkRecovery, trial: Trial
    ) -> CompressiveModel:
        """The network's images stand in for clean ones, to learn filters and to adapt it on."""
        options, wanted, rng = self.options, self.wanted, self.rng
        images = trial.run(recovery).images
        samples = wrap_images(images)
        if wanted.prior == "learned":
            samples = wrap_images(self._trial(model, _ADAPTATION_PIXELS).run(recovery).images)
            recovery = adapt(recovery, samples, trial, min(wanted.steps, _ADAPTATION_STEPS), rng)
        if wanted.noise is None:
            found = recovery.solve(trial.data[:1], trial.sensor.take(slice(1)))[1]
            level = max(float(found[0, 0]), _FAINTEST_NOISE * float(trial.errors(images).std()))
            model = replace(
                model, noise=level * float(np.mean(trial.sensor.gain)) * model.units.scale
            )
        if wanted.dictionary is None:
            model = learn_first_layer(model, samples, options, rng, once=False)
        model = learn_upper_layers(model, samples, options, rng, once=False)
        model = replace(with_lasso(model), recovery=recovery)
        return self.with_checks(model, trial if wanted.prior == "learned" else None)

    def _learn_filters(self, model: CompressiveModel, trial: Trial) -> CompressiveModel:
        options, learning = self.options, resume(model)
        recovery = model.recovery.with_coding(model.first_layer, replace(model.coding, memo=Memo()))
        assert isinstance(recovery, AdaptiveRecovery | LassoRecovery)
        quiet = replace(options, workers=Workers(options.workers.n_jobs))
        trainer = quiet.trainer(model.coding, self.rng)

        def learn(learning: FilterLearning, images: Array, updates: int) -> None:
            trainer.train(learning, wrap_images(images), updates)

        if self.wanted.dictionary is None:
            model = keep(model, learn_in_situ(trial, recovery, learning, learn, options.max_iter))
        if not options.architecture.deep:
            return model
        images = trial.run(replace(recovery, filters=model.first_layer)).images
        return learn_upper_layers(model, wrap_images(images), options, self.rng, once=False)
