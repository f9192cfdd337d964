"""Clean images in, CompressiveModel out."""

import math
from dataclasses import replace

import numpy as np

from skcfa._dictionary.learning import choose_alpha
from skcfa._model.compressive import CompressiveModel
from skcfa._model.dictionary import first_model, in_units_of, learn_features
from skcfa._model.model import Layout
from skcfa._model.options import cached
from skcfa._model.recipe import Recipe, with_lasso
from skcfa._model.validation import Candidate, ValidationSet, choose, evaluate, simulate
from skcfa._priors.fine_tuning import fine_tune
from skcfa._priors.stationary import Stationary
from skcfa._priors.statistics import FEWEST_IMAGES, gaussians_of, retain, split_off
from skcfa._runtime.crops import preview
from skcfa._runtime.geometry import planar_shape, to_planar, to_rows
from skcfa._runtime.inputs import Samples, wrap_images
from skcfa._runtime.scaling import choose_units
from skcfa._runtime.types import Array
from skcfa._supervised.decoder import Decoded
from skcfa._supervised.decoder_training import Patterns, train_decoder
from skcfa._supervised.patterns import block_patterns, is_sensed_whole, principal_patterns
from skcfa.sensing._camera import Camera

_MOST_MEASUREMENTS, _FEWEST_DECODED = 100, 800
_UNSEEN, _DECODED_VALUES = 96, 2**26


class FromImages(Recipe):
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
        alpha, options = choose_alpha(preview(samples, self.rng)), self.dictionary_options
        base = first_model(
            layout, samples.units, options, alpha, camera.seed, self.rng, wanted.dictionary
        )
        model = with_lasso(
            self.update_dictionary(self.extend(base, camera, value_range), samples, once)
        )
        if options.papers:
            return learn_features(
                train_camera(self, model, samples)[0], samples, self.options, once
            )
        model = self.with_denoiser(model, alpha)
        if wanted.complete:  # A prior is needed only if measurements come later after all.
            recovery = replace(self.untrained(model), bounds=self.stated(model).bounds)
            model = replace(model, recovery=recovery, expected=self.stated(model), complete=True)
            return learn_features(model, samples, self.options, once)
        model, unseen = train_camera(self, model, samples)
        training, validation = self._simulate(model, samples, unseen)
        model = self._choose(self.train(model, training), training, validation)
        retained = retain(None, samples, layout.image_shape, self.rng) if once else None
        model = replace(model, retained=retained, n_chosen_on=len(samples))
        return learn_features(model, samples, self.options, once)

    def update(self, model: CompressiveModel) -> CompressiveModel:
        """Learn from more data."""
        options, rng, shape = self.options, self.rng, model.layout.image_shape
        samples = in_units_of(model, self.dataset.samples)
        model = learn_features(self.update_dictionary(model, samples, True), samples, options, True)
        if model.value_range and self.wanted.infer_range:
            low, high = model.value_range
            model = replace(model, value_range=(min(low, samples.low), max(high, samples.high)))
            model = replace(model, recovery=model.recovery.with_bounds(model.bounds))
        if not model.factors or model.complete:
            return model
        new = retain(None, samples, shape, rng)
        images = new if model.retained is None else np.concatenate([model.retained, new])
        # Each batch gets twice its share of the steps, since the rate's restart undoes some.
        share = min(2 * len(new) / max(len(images), model.n_chosen_on + len(new)), 1)
        model = self.train(model, wrap_images(images), share)
        model = replace(model, retained=(retained := retain(model.retained, samples, shape, rng)))
        if len(retained) < 1.5 * model.n_chosen_on or self.dataset.per_image_sensing:
            return model
        model = replace(model, n_chosen_on=len(retained))
        return self._choose(model, *self._simulate(model, wrap_images(retained)))

    def _simulate(
        self, model: CompressiveModel, samples: Samples, held: Array | None = None
    ) -> tuple[Samples, ValidationSet]:
        camera = model.camera, self.dataset.per_image_sensing, model.noise / model.units.scale
        return simulate(samples, *camera, self.options.workers, self.rng, held)

    def _choose(
        self, model: CompressiveModel, training: Samples, validation: ValidationSet
    ) -> CompressiveModel:
        """Choose once for each sensing, which the validation set's measurements stand for in the
        key."""
        plain, options, rng = self.untrained(model), self.options, self.rng
        assert model.factors
        priors = [plain.prior, model.factors]
        if self.fine_tunes(model):
            problem = training, plain.bounds, self.wanted.steps
            priors.append(
                cached(options, rng, problem, lambda: fine_tune(*problem, options.workers, rng))
            )

        def best() -> Candidate:
            first = validation.best_gaussian(gaussians_of(training, validation.sensor.shape, rng))
            if model.decoder:  # It was trained to be clipped.
                both = [first, Decoded(first, model.decoder)]
                first = validation.best_gaussian(both, model.bounds)
            guided = replace(plain, gaussian=None if first == Stationary() else first)
            found = (evaluate(replace(guided, prior=prior), validation) for prior in priors)
            return choose(found, validation)

        key = priors[1:], model.decoder, plain.bounds, plain.noise, training, validation.data
        chosen = cached(options, rng, key, best)
        recovery = replace(chosen.recovery, neutral_alpha=plain.neutral_alpha)
        return self.adopt(model, chosen._replace(recovery=recovery))


def _wants_decoder(recipe: Recipe, count: int, n: int) -> bool:
    """Tell whether to train one, for ``count`` measurements and ``n`` images.

    It takes minutes, so it serves only what asks for training: patterns or labels.
    It pays where measurements are few and images many.
    """
    wanted = recipe.wanted
    if wanted.design and recipe.labels:
        return n >= FEWEST_IMAGES
    asked = bool(wanted.design or recipe.labels)
    usable = wanted.prior != "l1" and not recipe.dataset.per_image_sensing
    return asked and usable and count <= _MOST_MEASUREMENTS and n >= _FEWEST_DECODED


def train_camera(
    recipe: Recipe, model: CompressiveModel, samples: Samples
) -> tuple[CompressiveModel, Array | None]:
    """Design any patterns and train any decoder. Return too the images that it has not seen."""
    camera, design, rng, n = model.camera, recipe.wanted.design, recipe.rng, len(samples)
    image_shape, binary = camera.image_shape, design == "learned-binary"
    shape, unseen = planar_shape(image_shape), None
    if not is_sensed_whole(samples):
        if design:
            blocks = block_patterns(samples, image_shape, camera.csr, binary, rng)
            camera = replace(camera, sensing=blocks)
        return replace(model, camera=camera), None
    size = math.prod(shape)
    if design:
        rows = principal_patterns(samples, camera.csr, rng)
        count = len(rows)
    else:
        count = camera.count(image_shape, recipe.dataset.per_image_sensing)
    decoded = _wants_decoder(recipe, count, n)
    if not design:
        if not decoded or camera.validation_shape() != image_shape:
            return model, None
        rows = to_planar(camera.measure(np.eye(size), image_shape).T, shape).reshape(count, -1)
    patterns = Patterns(rows.astype(np.float32), binary, fixed=not design)
    shown = patterns.shown
    if decoded:
        rest, unseen = split_off(n, min(n // 8, _UNSEEN))
        rest = np.sort(rng.permutation(rest)[: _DECODED_VALUES // size])
        labels = recipe.labels and recipe.labels.subset(rest)
        problem = samples.images(rest), patterns, model.noise / model.units.scale, model.bounds
        decoder, shown = train_decoder(*problem, labels, recipe.options.workers, rng)
        model = replace(model, decoder=decoder)
    if design:
        sensing = to_rows(shown.reshape(-1, *shape)).astype(np.float64)
        model = replace(model, camera=replace(camera, sensing=sensing))
    return model, unseen
