"""Clean images in, CompressiveModel out."""

import math
from dataclasses import replace

import numpy as np

from skcfa._learning.adaptation import adapt
from skcfa._learning.clean import Simulation
from skcfa._learning.compressive import (
    LARGE_IMAGE,
    Learning,
    Rival,
    for_measurements,
    weigh_layers,
    with_lasso,
)
from skcfa._learning.decoder import Patterns, train_decoder
from skcfa._learning.dictionary import (
    first_layer,
    in_units_of,
    learn_dictionary,
    learn_first_layer,
    learn_upper_layers,
)
from skcfa._learning.noise import allow_for_noise, follow_noise
from skcfa._learning.patterns import block_patterns, is_sensed_whole, principal_patterns
from skcfa._learning.search import VARIANCES, WORTHWHILE, Search, stop_sooner
from skcfa._learning.statistics import FEWEST_IMAGES, find_background, remember, split_off
from skcfa._learning.units import choose_units
from skcfa._model.adaptive import AdaptiveRecovery
from skcfa._model.compressive import CompressiveModel
from skcfa._model.model import Layout
from skcfa._noise.estimate import ignored_directions
from skcfa._noise.gaussian import GaussianNoise
from skcfa._priors.decoder import Decoded
from skcfa._runtime.geometry import planar_shape, to_planar, to_rows
from skcfa._runtime.inputs import Samples, wrap_images
from skcfa._runtime.types import Array
from skcfa.sensing._camera import Camera
from skcfa.sensing._coherence import coherence
from skcfa.sensing._resolve import PerImage
from skcfa.sensing._sensor import Sensor

# dB by which the network must win, being slower; against aligned images' statistics, far slower.
_MARGIN, _ALIGNED_MARGIN = 0.1, 1.5
_TRIAL_NOISE = 0.07
_MOST_DECODED, _FEWEST_DECODED = 100, 800  # Measurements, and images.
_UNSEEN, _DECODED_VALUES = 96, 2**26


def _is_decided_by_noise(sensor: Sensor) -> bool:
    """Tell whether clean measurements would give an image back whatever the prior."""
    facts = coherence(one := sensor.take(slice(1)))
    blind = ignored_directions(one) and not facts.incoherent
    return one.n_measurements >= 64 and bool(blind or facts.rate.mean() > 0.9)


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
        arguments = samples, layout, self.options, camera.seed, self.rng
        shading, given = wanted.prior != "l1", wanted.dictionary
        base = learn_dictionary(*arguments, once=once, shading=shading, given=given)
        model, unseen = self._train_camera(self.extend(base, camera, value_range), samples)
        model = self._choose_recovery(model, samples, per_image, unseen)
        if once and not per_image:
            model = replace(model, retained=remember(None, samples, layout.image_shape, self.rng))
        return model

    def _wants_decoder(self, count: int, n: int) -> bool:
        """It takes minutes, so it is trained only for what asks for training: patterns, labels or
        upper layers. It pays where measurements are few and images many."""
        if self.wanted.design and self.labels:
            return n >= FEWEST_IMAGES
        layered = self.options.architecture.used != (0,)
        asked = self.wanted.design or self.labels or (layered and self.wanted.prior == "adaptive")
        usable = self.wanted.prior != "l1" and not self.dataset.per_image_sensing
        return bool(asked) and usable and count <= _MOST_DECODED and n >= _FEWEST_DECODED

    def _train_camera(
        self, model: CompressiveModel, samples: Samples
    ) -> tuple[CompressiveModel, Array | None]:
        """Design any patterns and train any decoder. Return too the images that it has not seen."""
        camera, design, rng, n = model.camera, self.wanted.design, self.rng, len(samples)
        image_shape, binary = camera.image_shape, design == "learned-binary"
        shape, unseen = planar_shape(image_shape), None
        if not is_sensed_whole(samples):
            if design:
                camera = replace(
                    camera, sensing=block_patterns(samples, image_shape, camera.csr, binary, rng)
                )
            return replace(model, camera=camera), None
        size = math.prod(shape)
        count = (
            max(round(camera.csr * size), 1)
            if design
            else camera.count(image_shape, self.dataset.per_image_sensing)
        )
        decoded = self._wants_decoder(count, n)
        if design:
            patterns = Patterns(
                principal_patterns(samples, camera.csr, rng).astype(np.float32), binary
            )
        elif decoded and camera.trial_shape() == image_shape:
            rows = to_planar(camera.measure(np.eye(size), image_shape).T, shape).reshape(count, -1)
            patterns = Patterns(rows.astype(np.float32), fixed=True)
        else:
            return model, None
        shown = patterns.shown
        if decoded:
            rest, unseen = split_off(n, min(n // 8, _UNSEEN))
            rest = np.sort(rng.permutation(rest)[: _DECODED_VALUES // size])
            noise, labels = (
                model.noise / model.units.scale,
                self.labels and self.labels.subset(rest),
            )
            problem = samples.images(rest), patterns, noise, model.bounds, labels
            decoder, shown = train_decoder(*problem, self.options.workers, rng)
            model = replace(model, decoder=decoder)
        if design:
            sensing = to_rows(shown.reshape(-1, *shape)).astype(np.float64)
            model = replace(model, camera=replace(camera, sensing=sensing))
        return model, unseen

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
            network = adapt(network, training, trial, wanted.steps, self.rng)
            return self.with_checks(replace(model, recovery=network), trial)
        background = find_background(simulation.truth)
        if (
            network
            and background is None
            and math.prod(model.layout.image_shape[:2]) >= LARGE_IMAGE
        ):
            return self.with_checks(replace(model, recovery=network), None)

        if follows_noise := wanted.photons or (
            wanted.noise is None and _is_decided_by_noise(trial.sensor)
        ):
            # Between what the typical row sees of a pixel, and what it sees of the images.
            size = float(np.mean(trial.data**2)) ** 0.25 or 1.0
            noise = _TRIAL_NOISE * size * float(np.mean(trial.sensor.gain))
            simulation = Simulation(
                samples, model.camera, per_image, noise, workers, self.rng, unseen
            )
            trial = simulation.trial
        gaussian, filters = simulation.choose_gaussian(), first_layer(model)
        if model.decoder:
            gaussian = simulation.add_decoder(gaussian, model.decoder, model.bounds)
        template = AdaptiveRecovery(
            filters, for_measurements(model.coding, filters), gaussian, model.bounds
        )
        search = Search(trial, template, self.options.eta is None, float(noise > 0))
        backgrounds = [] if background is None else [background]
        rival = Rival(network, trial, _ALIGNED_MARGIN if simulation.aligned else _MARGIN)
        if network and not backgrounds and rival.beats(search.start(backgrounds), searched=False):
            return self.with_checks(replace(model, recovery=network), None)
        recovery = search.run(backgrounds, noise > 0, trial.rounds)
        if (
            network
            and not (simulation.aligned and backgrounds)
            and rival.beats(trial.score(recovery), searched=True)
        ):
            return self.with_checks(replace(model, recovery=network), None)
        if trial.rounds:
            recovery = (
                allow_for_noise(trial, recovery) if wanted.noise is None and not noise else recovery
            )
            recovery = stop_sooner(trial, recovery)
        if noise and isinstance(recovery.noise, GaussianNoise):
            level = noise / float(np.mean(trial.sensor.gain))
            variance = max(recovery.noise.variance, VARIANCES[1])
            recovery = replace(recovery, noise_weight=variance / level)
            if follows_noise:
                recovery = follow_noise(simulation.trial_at(noise / 4), recovery, level)
        if isinstance(gaussian, Decoded) and not follows_noise:
            alone = replace(recovery, blend=1.0, noise_weight=0.0)
            recovery = (
                alone if trial.score(alone) > trial.score(recovery) - WORTHWHILE else recovery
            )
        model = self.with_checks(weigh_layers(model, trial, recovery), trial)
        assert isinstance(model.recovery, AdaptiveRecovery)
        return replace(model, recovery=replace(model.recovery, gaussian=simulation.refit(gaussian)))
