"""The Model of a transformer that sees its images through measurements."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import joblib
import numpy as np

from skcfa._dictionary.coding import Coding
from skcfa._dictionary.stack import filter_dot, normalize
from skcfa._model.model import SCORE_CAP, Model, Output
from skcfa._priors.factor_model import FactorPrior
from skcfa._priors.value_range import ValueRange, bounds_in
from skcfa._recovery.candidates import Expectations
from skcfa._recovery.data_term import Measurements
from skcfa._recovery.error_map import deviations
from skcfa._recovery.held_out import HeldOut
from skcfa._recovery.lasso import LassoRecovery
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.protocol import Haste, Recovery
from skcfa._recovery.report import Flags, blank_reports
from skcfa._runtime.geometry import decibels, planar_shape, to_planar, to_rows
from skcfa._runtime.memo import Recent
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.units import Units
from skcfa._supervised.decoder import Decoder
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import PerImage

_GROSS = 0.8  # An error, over the image's deviation.
_RECOVERED = Recent(2**26)


@dataclass(frozen=True, eq=False)
class CompressiveModel(Model):
    """A Model, a camera, and a way of recovering images from it."""

    camera: Camera
    recovery: Recovery
    eta: float | tuple[float, float]  # What the recovery was chosen with.
    value_range: tuple[float, float] | None  # In the user's units, as ``noise`` is.
    noise: float
    in_situ: bool
    retained: Array | None = None  # The images that ``partial_fit`` remembers.
    n_chosen_on: int = 0  # The number of images that the recovery was chosen on.
    expected: Expectations | None = None  # None for the paper's objective, and from format 1.
    photons: bool = False  # Whether the measurements are counts.
    decoder: Decoder | None = None
    #: The denoiser that was built on the first layer; None for the paper's objective.
    factors: FactorPrior | None = None
    losses: Array = field(default_factory=lambda: np.zeros(0))  # Of its training.
    complete: bool = False  # Whether images are measured whole, and so need no recovery.
    #: Models with the same key recover alike, and share what they have lately recovered.
    key: str | None = field(default=None, repr=False)

    @property
    def history(self) -> Array:
        return self.losses if len(self.losses) else self.progress.history

    @property
    def bounds(self) -> ValueRange:
        """The range, in our units."""
        return bounds_in(self.units, self.value_range)

    @property
    def n_scores(self) -> int:
        """The columns of a decoder's scores of the classes."""
        return self.decoder.n_classes if self.decoder else 0

    @property
    def extra_columns(self) -> list[str]:
        return [f"class{k}" for k in range(self.n_scores)]

    def with_factors(self, factors: FactorPrior) -> "CompressiveModel":
        """Return the model with other factors, in the recovery too if that uses any."""
        recovery = self.recovery
        if isinstance(recovery, DenoiserRecovery) and isinstance(recovery.prior, FactorPrior):
            recovery = replace(recovery, prior=factors)
        return replace(self, factors=factors, recovery=recovery)

    def with_losses(self, losses: Array, iterations: int) -> "CompressiveModel":
        """Return the model with the losses of more steps, as the means of some iterations."""
        means = [part.mean() for part in np.array_split(losses, min(iterations, len(losses)))]
        return replace(self, losses=np.append(self.losses, means))

    def with_first_layer(self, filters: Array) -> "CompressiveModel":
        model = super().with_first_layer(filters)
        if not self.factors or (own := self.factors.weights["filters0"]).shape != filters.shape:
            return model
        # The denoiser's copy keeps its norms, and whatever training has added to it.
        change = (normalize(filters) - normalize(self.stack.filters[0])) * np.sqrt(
            filter_dot(own, own)
        )
        moved = {"filters0": (own + change).astype(np.float32)}
        return model.with_factors(self.factors.with_weights(self.factors.weights | moved))

    def with_noise(self, noise: float | None) -> "CompressiveModel | None":
        """Return the model for another level of noise, or None if that takes a new fit."""
        level = None if noise is None else noise / self.units.scale
        if (recovery := self.recovery.with_noise(level)) is None:
            return None
        expected = self.expected and replace(self.expected, noise=level)
        return replace(self, recovery=recovery, noise=noise or 0.0, expected=expected)

    def with_range(self, value_range: tuple[float, float] | None) -> "CompressiveModel":
        """Return the model with a range that the user has given."""
        bounds = bounds_in(self.units, value_range)
        expected = self.expected and replace(self.expected, bounds=bounds)
        return replace(
            self,
            recovery=self.recovery.with_bounds(bounds),
            value_range=value_range,
            expected=expected,
        )

    def hastened(self, haste: Haste) -> "CompressiveModel | None":
        """Return the model that gives features sooner, or None if its engine cannot."""
        if type(self.recovery) is DenoiserRecovery and type(self.expected) is Expectations:
            # Errors are larger than those that fit saw, so only one that is gross stands out.
            expected = replace(self.expected, limit=_GROSS, most_clipped=np.inf)
            return replace(self, recovery=replace(self.recovery, haste=haste), expected=expected)
        if isinstance(self.recovery, LassoRecovery) and haste.iterations and not haste.change:
            most = min(self.coding.max_iter, haste.iterations)
            return replace(self, coding=replace(self.coding, max_iter=most))
        return None

    def sharing(self, name: object) -> "CompressiveModel":
        """Return the model with a key, for those of a ``name`` that differ only in ``sparsity``."""
        if self.complete or not self.expected:
            return self
        # A user's operator may not be hashed, so its measurements of noise stand for it.
        shape = self.camera.image_shape
        seen = self.camera.measure(np.random.RandomState(0).randn(1, math.prod(shape)), shape)
        parts = self.current_recovery, self.expected, self.units, self.photons, self.camera.weights
        return replace(self, key=joblib.hash((name, seen, parts)))

    @cached_property
    def current_recovery(self) -> Recovery:
        """The recovery, with the filters and the settings that are now in force."""
        return self.recovery.with_dictionary(self.stack, self.coding, self.channels)

    @cached_property
    def _coding(self) -> Coding:
        """How a recovered image is coded. Beside a denoiser, η is only the prior's weight."""
        if not self.factors:
            return self.coding
        return replace(self.coding.with_penalty(alpha_is_floor=False), eta=None)

    def __call__(
        self,
        output: Output,
        rows: Array,
        image_shape: ImageShape,
        per_image: PerImage,
        measured: bool,
    ) -> tuple[Array, Array]:
        truth, units, whole = None, self.units, self.complete and not (measured or per_image)
        if not measured:
            truth, units = units.normalize(to_planar(rows, planar_shape(image_shape))), Units()
            rows = rows if whole else self.camera.measure(to_rows(truth), image_shape, per_image)

        photons, spread = self.photons and measured, output == "images and deviations"
        given = Measurements(self.camera, rows, image_shape, units, per_image, photons)
        if measured and output == "score":
            held, kept = HeldOut(*given.observe()), replace(given, scored=True, photons=False)
            _, images, _, reports = self._recover(kept, False)
            return decibels(held.missed(images), SCORE_CAP), reports
        if whole and truth is not None:
            truth = images = truth.astype(np.float32)
            codes, maps, reports = np.empty(0), 0 * images, blank_reports(len(rows))
        else:
            codes, images, maps, reports = self._recover(given, spread)
        if spread:
            maps = maps * np.float64(self.units.scale) * self.units.gains
            return np.stack([to_rows(self.units.restore(images)), to_rows(maps)], 1), reports
        if output == "codes" and not codes.size:
            codes = self._coding(self.filters, images).codes
        result = self._finish(output, images, codes, truth)
        if output == "pooled" and self.decoder and self.n_scores:
            # The decoder reads the measurements as they were, unless they held outliers or an
            # offset.
            data, sensor = given.observe()
            sound = (reports["flags"] & Flags.OUTLIERS == 0) & (reports["offset"] == 0)
            read = np.where(sound[:, None, None, None], sensor.project(images, data), images)
            result = np.hstack([result, self.decoder(read, "classes")])
        return result, reports

    def _recover(self, given: Measurements, spread: bool) -> tuple[Array, Array, Array, Array]:
        """Return codes, if they draw the images; the images; any ``spread``; and the reports."""
        recovery = self.current_recovery
        if not self.expected:
            problem, reports = given.observe(), blank_reports(len(given.rows))
            codes, images, *_ = recovery(*problem)
            maps = deviations(recovery, images, reports, *problem) if spread else np.empty(0)
            return codes, images, maps, reports
        if self.key:
            key = joblib.hash((self.key, given.rows, given.image_shape, given.units))
            recover = partial(self.expected.recover, recovery, given)
            (images, reports), maps = _RECOVERED.get(key, lambda: recover()[::2]), np.empty(0)
        else:
            images, maps, reports, _ = self.expected.recover(recovery, given, spread)
        hasty = getattr(recovery, "haste", Haste()).iterations
        if hasty or not (self.factors and self.coding.penalty.sparsity):
            return np.empty(0), images, maps, reports
        # The bound holds for all that was not measured. What was, stays as it was recovered.
        (codes, synthesis, *_), sensor = self._coding(self.filters, images), given.observe()[1]
        synthesis = np.clip(
            synthesis, *(f(images, (1, 2, 3), keepdims=True) for f in (np.min, np.max))
        )
        images = self.expected.bounds.project(sensor.project(synthesis, sensor.forward(images)))
        return codes, images, maps, reports
