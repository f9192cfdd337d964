"""What a fitted transformer has learned. Its settings stay on the estimator."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.coding import Eta
from skcfa._dictionary.dictionary import Dictionary
from skcfa._events.model import EventModel
from skcfa._features.protocol import Features
from skcfa._inputs.batch import Layout
from skcfa._noise.faults import Fault
from skcfa._noise.law import NoiseLaw
from skcfa._priors.factor_model import FactorDenoiser
from skcfa._recovery.plug_and_play import Prior
from skcfa._runtime.geometry import code_shape, planar_shape
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa._runtime.units import Units
from skcfa._supervised.decoder import Decoder
from skcfa.sensing._base import Sensing

#: The value of ``eta`` at which a denoiser is used as it was trained.
NEUTRAL_ETA = 4.0


@dataclass(eq=False)
class Model:
    """What every transformer learns. ``fit`` fills it in, and it is not changed afterwards."""

    layout: Layout
    #: The seed of whatever is drawn after ``fit``.
    seed: int
    units: Units = Units()
    dictionary: Dictionary = field(default_factory=lambda: Dictionary([]))
    #: The value of ``alpha="auto"``.
    alpha: float = math.nan
    #: The value of ``eta="auto"``. If it is None, ``sparse_code`` chooses one.
    eta: Eta | None = None
    #: None only while ``fit`` runs.
    features: Features | None = None
    #: What ``fit_background=True`` adds.
    events: EventModel | None = None

    @property
    def shape(self) -> Shape:
        """The planar shape of the images of ``fit``."""
        return planar_shape(self.layout.image_shape)

    @property
    def history(self) -> Array:
        """The objective at each iteration of learning."""
        return self.dictionary.history

    def code_shape(self, image_shape: ImageShape) -> tuple[int, ...]:
        """Return the shape in which the user gets the codes of one image."""
        return code_shape(self.dictionary.banks, image_shape, self.layout.axes)

    def resumed_rng(self) -> RandomState:
        """Return a repeatable random stream that differs from one ``partial_fit`` to the next."""
        return RandomState([self.seed, len(self.history)])


@dataclass(eq=False)
class CompressiveModel(Model):
    """What the compressive transformers learn besides."""

    #: The sensing of ``fit``. None if each image had its own, or if the model is ``complete``.
    sensing: Sensing | None = None
    #: Whether it was learned from measurements alone.
    in_situ: bool = False
    #: Whether ``fit`` chose no prior, because its images were measured whole and without noise.
    complete: bool = False
    #: The prior that ``fit`` chose, or None for the paper's objective.
    prior: Prior | None = None
    #: The range of the clean training images, in the user's units.
    inferred_range: tuple[float, float] | None = None
    #: Whether the measurements of a fit in situ showed that no pixel is negative.
    non_negative: bool = False
    #: The noise level that was estimated in situ, in the user's units.
    estimated_noise: float = 0.0
    #: The law of the noise in the measurements of a fit in situ, in our units, and their fault.
    noise_law: NoiseLaw | None = None
    fault: Fault = field(default_factory=Fault)
    #: The factor model, whether or not it was chosen, and its loss at each iteration of training.
    factors: FactorDenoiser | None = None
    losses: Array = field(default_factory=lambda: np.zeros(0))
    decoder: Decoder | None = None
    #: A bounded sample of the images that ``partial_fit`` has seen.
    retained: Array | None = None
    #: The number of images that the prior was last chosen on.
    n_chosen_on: int = 0
    #: The sensings for other sizes and other values of ``sensing``, with their factorisations.
    memo: Memo = field(default_factory=lambda: Memo(4), init=False, repr=False)

    @property
    def history(self) -> Array:
        return self.losses if len(self.losses) else self.dictionary.history

    @property
    def n_class_scores(self) -> int:
        """The number of class scores that a decoder appends to the features."""
        return self.decoder.n_classes if self.decoder else 0

    def set_factors(self, factors: FactorDenoiser) -> None:
        """Replace the factor model, in the prior too if that uses it."""
        self.factors = factors
        if self.prior and isinstance(self.prior.denoiser, FactorDenoiser):
            self.prior = replace(self.prior, denoiser=factors)

    def add_losses(self, losses: Array, iterations: int) -> None:
        """Append the losses of some training steps, averaged into a value for each iteration."""
        means = [part.mean() for part in np.array_split(losses, min(iterations, len(losses)))]
        self.losses = np.append(self.losses, means)
