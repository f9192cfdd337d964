"""What learning a CompressiveModel from images and from measurements have in common."""

import warnings
from dataclasses import dataclass, fields, replace

from numpy.random import RandomState

from skcfa._model.batches import Dataset, check_sparsity
from skcfa._model.choice import Candidate
from skcfa._model.compressive import CompressiveModel
from skcfa._model.model import Layout, Model, Progress
from skcfa._model.options import Options, RecoveryOptions
from skcfa._model.prior_recipe import first_factors, stack_of, train_factors
from skcfa._model.validation import ValidationSet, levels_met
from skcfa._priors.factor_model import FactorPrior
from skcfa._priors.fine_tuning import fine_tune
from skcfa._priors.network import NetworkPrior, suits_network, untrained_prior
from skcfa._priors.value_range import bounds_in
from skcfa._recovery.checks import Checks, error_limit
from skcfa._recovery.lasso import ETA_SHARE, LassoRecovery
from skcfa._recovery.plug_and_play import NEUTRAL_ETA, DenoiserRecovery
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.memo import Memo
from skcfa._runtime.units import Units
from skcfa._supervised.labels import Labels
from skcfa.sensing._camera import Camera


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
            **{field.name: getattr(base, field.name) for field in fields(base)},
            camera=camera,
            recovery=LassoRecovery(base.filters, base.coding),
            eta=0.0,
            value_range=value_range,
            noise=self.wanted.noise or 0.0,
            in_situ=self.wanted.in_situ,
            photons=self.wanted.photons,
        )
        return with_lasso(replace(model, features=self.wanted.features))

    def begin(
        self,
        layout: Layout,
        units: Units,
        alpha: float,
        camera: Camera,
        value_range: tuple[float, float] | None,
    ) -> CompressiveModel:
        """Return a model whose factors are yet to be trained, and which recovers without them."""
        options, given, shape = (
            self.options,
            self.wanted.dictionary,
            planar_shape(layout.image_shape),
        )
        if self.wanted.prior == "learned" and not suits_network(shape):
            warnings.warn(
                f"The network needs pictures, not data of shape {layout.image_shape}, so the "
                'prior is chosen as with prior="adaptive" and solver="admm". Set those.',
                stacklevel=2,
            )
        factors = first_factors(layout, options, given, self.rng)
        stack = stack_of(factors, layout, options, given)
        base = Model(layout, units, stack, Progress(), options.coding(alpha), camera.seed)
        check_sparsity(base.coding, base.filters, shape)
        model = self.extend(base, camera, value_range)
        recovery = DenoiserRecovery(untrained_prior(shape), neutral_alpha=alpha)
        return replace(model, recovery=recovery, factors=factors, eta=options.eta or NEUTRAL_ETA)

    def train(
        self, model: CompressiveModel, samples: Samples, share: float = 1.0
    ) -> CompressiveModel:
        """Go on training the factor model."""
        return train_factors(model, samples, self.options, self.wanted.dictionary, self.rng, share)

    def untrained(self, model: CompressiveModel) -> DenoiserRecovery:
        """Return recovery by the prior that needs no data, within the model's range."""
        assert isinstance(model.recovery, DenoiserRecovery)
        noise = None if self.wanted.noise is None else self.wanted.noise / model.units.scale
        prior = untrained_prior(planar_shape(model.layout.image_shape))
        alpha = model.recovery.neutral_alpha
        return DenoiserRecovery(prior, model.bounds, noise, neutral_alpha=alpha)

    def fine_tunes(self, model: CompressiveModel) -> bool:
        """Tell whether the network, trained further, is a candidate."""
        shape = planar_shape(model.layout.image_shape)
        return self.wanted.prior == "learned" and suits_network(shape)

    def fine_tuned(
        self, plain: DenoiserRecovery, samples: Samples, validation: ValidationSet, steps: int
    ) -> NetworkPrior:
        """Return the network, trained at the levels of noise that the ``plain`` recovery meets."""
        levels = levels_met(plain, validation)
        return fine_tune(samples, levels, plain.bounds, steps, self.options.workers, self.rng)

    def adopt(self, model: CompressiveModel, chosen: Candidate) -> CompressiveModel:
        """Return the model with a recovery, and with the errors to expect of it."""
        recovery, stated = chosen.recovery, bounds_in(model.units, self.wanted.value_range)
        if self.wanted.dictionary is not None and not isinstance(recovery.prior, FactorPrior):
            warnings.warn(
                "dictionary serves the codes, but not the recovery: a prior that does not use it "
                'recovered held-out data better. To recover with it all the same, set prior="l1".',
                stacklevel=2,
            )
        checks = Checks(stated, recovery.noise, error_limit(chosen.solution))
        return replace(model, recovery=recovery, checks=checks)
