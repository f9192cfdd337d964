"""Clean images in, CompressiveModel out."""

import math
from dataclasses import replace

import numpy as np

from skcfa._learning.adaptation import adapt
from skcfa._learning.camera import train_camera
from skcfa._learning.clean import Simulation
from skcfa._learning.compressive import (
    LARGE_IMAGE,
    Learning,
    Rival,
    for_measurements,
    weigh_layers,
    with_lasso,
)
from skcfa._learning.dictionary import (
    in_units_of,
    learn_dictionary,
    learn_first_layer,
    learn_upper_layers,
)
from skcfa._learning.noise import allow_for_noise, follow_noise
from skcfa._learning.search import (
    VARIANCES,
    WORTHWHILE,
    Search,
    choose_blend,
    choose_covariance,
    choose_flattening,
    with_gaussian,
)
from skcfa._learning.statistics import (
    find_background,
    is_shaded,
    remember,
)
from skcfa._learning.stopping import stop_sooner
from skcfa._learning.trial import Trial
from skcfa._learning.units import choose_units
from skcfa._model.adaptive import AdaptiveRecovery
from skcfa._model.compressive import CompressiveModel
from skcfa._model.model import Layout
from skcfa._model.network import NetworkRecovery
from skcfa._noise.estimate import ignored_directions
from skcfa._noise.gaussian import GaussianNoise
from skcfa._priors.decoder import Decoded
from skcfa._priors.protocols import GaussianPrior
from skcfa._runtime.inputs import Samples, wrap_images
from skcfa._runtime.types import Array
from skcfa.sensing._camera import Camera
from skcfa.sensing._coherence import coherence
from skcfa.sensing._resolve import PerImage
from skcfa.sensing._sensor import Sensor

# dB by which the network must win, being slower; against aligned images' statistics, far slower.
_MARGIN, _ALIGNED_MARGIN = 0.1, 1.5
_TRIAL_NOISE = 0.07
# Beyond this many values an image, the search's dense factorisations take most of a minute.
_COSTLY = 1024
# dB over a Gaussian's estimate by which the network, alone and blended, makes the search needless.
_FAR_AHEAD, _AHEAD = 2.0, 0.25


def _is_decided_by_noise(sensor: Sensor) -> bool:
    """Tell whether clean measurements would give an image back whatever the prior."""
    facts = coherence(one := sensor.take(slice(1)))
    blind = ignored_directions(one) and not facts.incoherent
    return one.n_measurements >= 64 and bool(blind or facts.rate.mean() > 0.9)


def _gaussian(model: CompressiveModel, simulation: Simulation) -> GaussianPrior:
    gaussian = simulation.choose_gaussian()
    if model.decoder:
        return simulation.add_decoder(gaussian, model.decoder, model.bounds)
    return gaussian


class LearningFromImages(Learning):
    """The recovery is chosen by simulating the camera."""

    def fit(self, layout: Layout, camera: Camera, once: bool) -> CompressiveModel:
        """Learn the filters, and choose how to recover."""
        wanted, per_image = self.wanted, self.dataset.per_image_sensing

        def can_scale_apart(gains: Array) -> bool:
            if wanted.design:
                return False
            apart = camera.gains_of_rows(gains, layout.image_shape, per_image and per_image[:1])
            return apart is not None and not (wanted.noise or wanted.photons)

        samples = choose_units(self.dataset.samples, can_scale_apart)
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
        arguments = (
            samples,
            layout,
            replace(self.options, rough=wanted.prior != "l1"),
            camera.seed,
            self.rng,
        )
        shading, given = wanted.prior != "l1", wanted.dictionary
        base = learn_dictionary(*arguments, once=once, shading=shading, given=given)
        model, unseen = train_camera(self, self.extend(base, camera, value_range), samples)
        model = self._choose_recovery(model, samples, per_image, unseen)
        if once and not per_image:
            model = replace(model, retained=remember(None, samples, layout.image_shape, self.rng))
        return model

    def update(self, model: CompressiveModel) -> CompressiveModel:
        """Go once through more data."""
        options, rng = self.options, self.rng
        samples = in_units_of(model, self.dataset.samples)
        if self.wanted.dictionary is None:
            model = learn_first_layer(model, samples, options, rng, once=True)
        model = learn_upper_layers(model, samples, options, rng, once=True)
        if model.value_range and self.wanted.infer_range:
            low, high = model.value_range
            model = replace(model, value_range=(min(low, samples.low), max(high, samples.high)))
            if not model.checks or model.checks.expectation:
                model = replace(model, recovery=model.recovery.with_bounds(model.bounds))
        if self.dataset.per_image_sensing:
            return model
        retained = remember(model.retained, samples, model.layout.image_shape, rng)
        model = replace(model, retained=retained)
        if len(retained) < 1.5 * model.n_chosen_on:
            return model
        return self._choose_recovery(model, wrap_images(retained), None)

    def _choose_recovery(
        self,
        model: CompressiveModel,
        samples: Samples,
        per_image: PerImage,
        unseen: Array | None = None,
    ) -> CompressiveModel:
        model, wanted = with_lasso(replace(model, n_chosen_on=len(samples))), self.wanted
        if wanted.prior == "l1":
            return model
        noise, workers = model.noise / model.units.scale, self.options.workers
        simulation = Simulation(samples, model.camera, per_image, noise, workers, self.rng, unseen)
        trial, network = simulation.trial, self.network(model)
        if network and wanted.prior == "learned":
            training, trial = simulation.held_out()
            if trial is simulation.trial and not wanted.photons:
                network = with_gaussian(network, _gaussian(model, simulation))
            network = adapt(network, training, trial, wanted.steps, self.rng)
            if network.gaussian:
                network, _ = choose_blend(trial, network, network.gaussian)
            return self._with_network(model, network, simulation, trial)
        plain = find_background(simulation.truth) is None
        if network and plain and math.prod(model.layout.image_shape[:2]) >= LARGE_IMAGE:
            return self._with_network(model, network, simulation, None)
        if wanted.photons or (wanted.noise is None and _is_decided_by_noise(trial.sensor)):
            # Between what the typical row sees of a pixel, and what it sees of the images.
            size = max(float(np.mean(trial.data**2)) ** 0.25, 1.0)
            noise = _TRIAL_NOISE * size * float(np.mean(trial.sensor.gain))
            return self._search(model, replace(simulation, noise=noise), network, True)
        costly = simulation.may_be_aligned and simulation.truth[0].size > _COSTLY
        if network and costly and is_shaded(simulation.truth) and not model.decoder:
            # On shaded images, the network adds more to the statistics than sparse codes can.
            if trial.score(network) > simulation.score_statistics() + _FAR_AHEAD:
                return self._with_network(model, network, simulation, None)
            blended, score = choose_blend(trial, network, gaussian := simulation.choose_gaussian())
            if score > trial.judge(trial.estimate(gaussian)) + _AHEAD:
                return self._with_network(
                    model, blended, simulation, trial if blended.blend else None
                )
        return self._search(model, simulation, network, False)

    def _with_network(
        self,
        model: CompressiveModel,
        network: NetworkRecovery,
        simulation: Simulation,
        trial: Trial | None,
    ) -> CompressiveModel:
        model = self.with_checks(replace(model, recovery=network), trial)
        if network.gaussian:
            network = replace(network, gaussian=simulation.refit(network.gaussian))
        return replace(model, recovery=network)

    def _search(
        self,
        model: CompressiveModel,
        simulation: Simulation,
        network: NetworkRecovery | None,
        follows_noise: bool,
    ) -> CompressiveModel:
        """Weigh the sparse prior's terms, and keep it unless the shipped network does better."""
        trial, noise, filters = simulation.trial, simulation.noise, model.first_layer
        gaussian, coding = _gaussian(model, simulation), for_measurements(model.coding, filters)
        template = AdaptiveRecovery(filters, coding, gaussian, model.bounds, whole_covariance=False)
        search = Search(trial, template, self.options.eta is None, float(noise > 0))
        background = find_background(simulation.truth)
        backgrounds = [] if background is None else [background]
        rival = Rival(network, trial, _ALIGNED_MARGIN if simulation.aligned else _MARGIN)
        if network and not backgrounds and rival.beats(search.start(backgrounds), searched=False):
            return self._with_network(model, network, simulation, None)
        recovery = search.run(backgrounds, noise > 0, trial.rounds)
        open_ = not (simulation.aligned and backgrounds)
        if network and open_ and rival.beats(trial.score(recovery), searched=True):
            return self._with_network(model, network, simulation, None)
        if trial.rounds:
            recovery = choose_covariance(trial, recovery) if simulation.aligned else recovery
            if self.wanted.noise is None and not noise:
                recovery = allow_for_noise(trial, recovery)
            recovery = stop_sooner(trial, recovery)
            recovery = recovery if noise else choose_flattening(trial, recovery)
        if noise and isinstance(recovery.noise, GaussianNoise):
            level = noise / float(np.mean(trial.sensor.gain))
            variance = max(recovery.noise.variance, VARIANCES[1])
            recovery = replace(recovery, noise_weight=variance / level)
            if follows_noise:
                recovery = follow_noise(simulation.trial_at(noise / 4), recovery, level)
        if isinstance(gaussian, Decoded) and not follows_noise:
            alone = replace(recovery, blend=1.0, noise_weight=0.0)
            if trial.score(alone) > trial.score(recovery) - WORTHWHILE:
                recovery = alone
        model = self.with_checks(weigh_layers(model, trial, recovery), trial)
        assert isinstance(model.recovery, AdaptiveRecovery)
        return replace(model, recovery=replace(model.recovery, gaussian=simulation.refit(gaussian)))
