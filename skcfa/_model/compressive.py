"""The Model of a transformer that sees its images through measurements."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skcfa._dictionary.coding import Coding
from skcfa._dictionary.stack import filter_dot, normalize
from skcfa._model.model import SCORE_CAP, Model, Output
from skcfa._priors.factor_model import FactorPrior
from skcfa._priors.value_range import ValueRange, bounds_in
from skcfa._recovery.border import within_frame
from skcfa._recovery.checks import Checks
from skcfa._recovery.error_map import deviations
from skcfa._recovery.photons import recover_counts
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.protocol import Recovery
from skcfa._recovery.report import Flags, blank_reports
from skcfa._runtime.geometry import decibels, planar_shape, to_planar, to_rows
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.units import Units
from skcfa._supervised.decoder import Decoder
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import PerImage
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._subsets import SomeRows, hold_out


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
    checks: Checks | None = None  # None for the paper's objective, and from format 1.
    photons: bool = False  # Whether the measurements are counts.
    decoder: Decoder | None = None
    #: The denoiser that was built on the first layer; None for the paper's objective.
    factors: FactorPrior | None = None
    losses: Array = field(default_factory=lambda: np.zeros(0))  # Of its training.
    complete: bool = False  # Whether images are measured whole, and so need no recovery.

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
        checks = self.checks and replace(self.checks, noise=level)
        return replace(self, recovery=recovery, noise=noise or 0.0, checks=checks)

    def with_range(self, value_range: tuple[float, float] | None) -> "CompressiveModel":
        """Return the model with a range that the user has given."""
        bounds = bounds_in(self.units, value_range)
        checks = self.checks and replace(self.checks, bounds=bounds)
        return replace(
            self, recovery=self.recovery.with_bounds(bounds), value_range=value_range, checks=checks
        )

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
        truth, units = None, self.units
        if not measured:
            truth, units = units.normalize(to_planar(rows, planar_shape(image_shape))), Units()
            if self.complete and not per_image:
                return self._as_given(output, truth.astype(np.float32)), blank_reports(len(rows))
            rows = self.camera.measure(to_rows(truth), image_shape, per_image)

        def observe(camera: Camera, rows: Array, shape: ImageShape) -> tuple[Array, Sensor]:
            return camera.observe(camera.normalize(rows, units, shape, per_image), shape, per_image)

        def recover(camera: Camera, some: Array, shape: ImageShape) -> tuple[Array, Array]:
            """Return the images, each stacked on its deviations if they are wanted."""
            data, sensor = seen if some is rows else observe(camera, some, shape)
            counts = some / units.scale if self.photons and measured else None
            images, reports = self._recover(data, sensor, counts)
            if output != "images and deviations":
                return images[:, None], reports
            spread = deviations(self.current_recovery, images, reports, data, sensor)
            return np.stack([images, spread], axis=1), reports

        data, sensor = seen = observe(self.camera, rows, image_shape)
        if measured and output == "score":
            kept, held = hold_out(sensor)
            part = sensor.memo.get(("fold", 0), lambda: SomeRows(sensor, kept))
            images, reports = self._recover(data.take(kept, axis=1), part, None)
            images = self._bound(images, part)[1]
            return decibels((sensor.forward(images) - data).take(held, axis=1), SCORE_CAP), reports
        if output == "codes" and not self.checks:
            codes, images, *_ = self.current_recovery(data, sensor)
            codes = codes if codes.size else self._coding(self.filters, images).codes
            return self._finish(output, images, codes, truth), blank_reports(len(rows))
        if self.factors and not per_image:
            found, reports = within_frame(recover, self.camera, rows, image_shape)
        else:
            found, reports = recover(self.camera, rows, image_shape)
        codes, images = self._bound(np.ascontiguousarray(found[:, 0]), sensor)
        if output == "images and deviations":
            spread = found[:, 1] * np.float64(self.units.scale) * self.units.gains
            return np.stack([to_rows(self.units.restore(images)), to_rows(spread)], 1), reports
        if output == "codes" and not codes.size:
            codes = self._coding(self.filters, images).codes
        result = self._finish(output, images, codes, truth)
        if output == "pooled" and self.decoder and self.n_scores:
            # The decoder reads the measurements as they were, unless they held outliers or an
            # offset.
            sound = (reports["flags"] & Flags.OUTLIERS == 0) & (reports["offset"] == 0)
            read = np.where(sound[:, None, None, None], sensor.project(images, data), images)
            result = np.hstack([result, self.decoder(read, "classes")])
        return result, reports

    def _as_given(self, output: Output, images: Array) -> Array:
        if output == "images and deviations":
            return np.stack([rows := to_rows(self.units.restore(images)), 0 * rows], axis=1)
        codes = self._coding(self.filters, images).codes if output == "codes" else np.empty(0)
        return self._finish(output, images, codes, images)

    def _recover(self, data: Array, sensor: Sensor, counts: Array | None) -> tuple[Array, Array]:
        if not self.checks:
            return self.current_recovery(data, sensor).images, blank_reports(len(data))
        if counts is None:
            return self.checks(self.current_recovery, data, sensor)
        return recover_counts(self.current_recovery, self.checks, counts, data, sensor)

    def _bound(self, images: Array, sensor: Sensor) -> tuple[Array, Array]:
        """Return the codes within any ``sparsity``, and the images that they synthesise."""
        if not (self.checks and self.factors and self.coding.penalty.sparsity):
            return np.empty(0), images
        # The bound holds for all that was not measured. What was, stays as it was recovered.
        codes, synthesis, *_ = self._coding(self.filters, images)
        synthesis = np.clip(
            synthesis, *(f(images, (1, 2, 3), keepdims=True) for f in (np.min, np.max))
        )
        return codes, self.checks.bounds.project(sensor.project(synthesis, sensor.forward(images)))
