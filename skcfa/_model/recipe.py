"""What learning a CompressiveModel from images and from measurements have in common."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.learning import non_negative
from skcfa._dictionary.stack import normalize
from skcfa._model.batches import Dataset
from skcfa._model.compressive import CompressiveModel
from skcfa._model.dictionary import learn_first_layer, learn_upper_layers
from skcfa._model.model import Model
from skcfa._model.options import Options, RecoveryOptions, cached
from skcfa._model.validation import Candidate
from skcfa._priors.factor_model import FactorPrior
from skcfa._priors.factor_training import factor_trainer, first_factors, minibatches_of
from skcfa._priors.network import suits_network, untrained_prior
from skcfa._priors.steps import Weights
from skcfa._priors.training import PARTS, DenoiserTrainer
from skcfa._priors.value_range import bounds_in
from skcfa._recovery.candidates import Expectations
from skcfa._recovery.lasso import ETA_SHARE, LassoRecovery
from skcfa._recovery.plug_and_play import NEUTRAL_ETA, DenoiserRecovery
from skcfa._runtime.crops import crop_size
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, Shape
from skcfa._runtime.warn import warn
from skcfa._supervised.labels import Labels
from skcfa.exceptions import UnusedParameterWarning
from skcfa.sensing._camera import Camera

_PIXELS_PER_ITERATION = 60_000


def with_lasso(model: CompressiveModel) -> CompressiveModel:
    """Return the model with the paper's recovery."""
    eta = model.coding.eta_for(model.filters, ETA_SHARE)
    recovery = LassoRecovery(model.filters, replace(model.coding, eta=eta, memo=Memo()))
    return replace(model, recovery=recovery, eta=eta)


@dataclass(frozen=True)
class Recipe:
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
        model = CompressiveModel(
            *base.parts,
            camera=camera,
            recovery=LassoRecovery(base.filters, base.coding),
            eta=0.0,
            value_range=value_range,
            noise=self.wanted.noise or 0.0,
            in_situ=self.wanted.in_situ,
            photons=self.wanted.photons,
        )
        return with_lasso(replace(model, features=self.wanted.features))

    @property
    def dictionary_options(self) -> Options:
        """Beside a denoiser, η is only the prior's weight, and no part of ℓ1 learning."""
        return self.options if self.options.papers else replace(self.options, eta=None)

    def with_denoiser(self, model: CompressiveModel, neutral_alpha: float) -> CompressiveModel:
        """Return a model whose factors are yet to be trained, and which recovers without them."""
        shape = planar_shape(model.layout.image_shape)
        if self.wanted.prior == "learned" and not suits_network(shape):
            warn(
                f"The network needs pictures, not data of shape {model.layout.image_shape}, so the "
                'prior is chosen as with prior="adaptive" and solver="admm". Set those.',
                UnusedParameterWarning,
            )
        recovery = DenoiserRecovery(untrained_prior(shape), neutral_alpha=neutral_alpha)
        model = replace(model, recovery=recovery, eta=self.options.eta or NEUTRAL_ETA)
        factors = first_factors(normalize(model.stack.filters[0]), shape, self.rng)
        return replace(model, factors=factors, coding=self.options.coding(neutral_alpha))

    def update_dictionary(
        self, model: CompressiveModel, samples: Samples, once: bool
    ) -> CompressiveModel:
        """Go on learning the ℓ1 filters of every layer, but for any that were given."""
        if self.wanted.dictionary is None:
            model = learn_first_layer(model, samples, self.dictionary_options, self.rng, once)
        return learn_upper_layers(model, samples, self.dictionary_options, once)

    def trainer(
        self, model: CompressiveModel, shape: Shape, iterations: int, pixels: float, most: float
    ) -> DenoiserTrainer:
        """Return ``factor_trainer``, with the user's constraints and ``batch_size``."""
        assert model.factors
        first, options = model.factors.weights["filters0"], self.options

        def allowed(moved: Array) -> Array:
            filters = moved if self.wanted.dictionary is None else first
            return non_negative(filters) if options.positive_filters else filters

        trainer = factor_trainer(model.factors, shape, iterations, pixels, most, allowed)
        if options.batch_size is None:
            return trainer
        size = math.prod(crop_size(shape, first.shape[-2:]))
        return replace(trainer, pixels=size * options.batch_size / PARTS)

    def train(
        self, model: CompressiveModel, samples: Samples, share: float = 1.0
    ) -> CompressiveModel:
        """Go on training the factor model on images, for a ``share`` of ``max_iter``."""
        options, first, shape = self.options, model.factors, planar_shape(samples.typical_shape)
        assert first
        # An iteration goes once through data that are too few to fill it.
        pixels = np.mean([math.prod(planar_shape(s)[1:]) for s in samples.shapes]) * len(samples)
        iterations = math.ceil(share * options.max_iter)
        trainer = self.trainer(model, shape, iterations, float(pixels), _PIXELS_PER_ITERATION)

        def train() -> tuple[Weights, Array]:
            examples = minibatches_of(
                samples,
                first.weights["filters0"].shape[-2:],
                trainer.pixels,
                model.bounds,
                self.rng,
            )
            trained, losses = trainer(first, examples, options.workers)
            return trained.weights, losses

        settings = trainer.steps, trainer.pixels, self.wanted.dictionary, options.positive_filters
        key = first.weights, samples, model.bounds, settings
        weights, losses = cached(options, self.rng, key, train)
        return model.with_factors(first.with_weights(weights)).with_losses(losses, iterations)

    def untrained(self, model: CompressiveModel) -> DenoiserRecovery:
        """Return recovery by the prior that needs no data, within the model's range."""
        assert isinstance(model.recovery, DenoiserRecovery)
        prior = untrained_prior(planar_shape(model.layout.image_shape))
        alpha = model.recovery.neutral_alpha
        return DenoiserRecovery(prior, model.bounds, self.stated(model).noise, neutral_alpha=alpha)

    def fine_tunes(self, model: CompressiveModel) -> bool:
        """Tell whether the network, trained further, is a candidate."""
        return self.wanted.steps > 0 and suits_network(planar_shape(model.layout.image_shape))

    def stated(self, model: CompressiveModel) -> Expectations:
        """Return what the user has stated."""
        noise = None if self.wanted.noise is None else self.wanted.noise / model.units.scale
        return Expectations(bounds_in(model.units, self.wanted.value_range), noise)

    def adopt(self, model: CompressiveModel, chosen: Candidate) -> CompressiveModel:
        """Return the model with a recovery, and with the errors to expect of it."""
        if self.wanted.dictionary is not None and not isinstance(
            chosen.recovery.prior, FactorPrior
        ):
            warn(
                "dictionary serves the codes and the features, but not the recovery: a prior that "
                "does not use it recovered held-out data better. To recover with it all the same, "
                'set prior="l1".',
                UnusedParameterWarning,
            )
        expected = self.stated(model).after(chosen.solution, chosen.recovery.bounds)
        return replace(model, recovery=chosen.recovery, expected=expected)
