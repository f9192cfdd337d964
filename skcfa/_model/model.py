"""The Model: everything that ``fit`` found."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias, TypeVar

import numpy as np

from skcfa._dictionary.coding import Coding
from skcfa._dictionary.stack import Stack
from skcfa._features.protocol import Features
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.volume import unroll
from skcfa._recovery.report import blank_reports
from skcfa._runtime.geometry import code_shape, decibels, planar_shape, to_planar, to_rows
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa._runtime.units import Units
from skcfa._runtime.warn import warn
from skcfa.exceptions import UnusedParameterWarning
from skcfa.sensing._resolve import PerImage

Output: TypeAlias = Literal["images", "images and deviations", "codes", "pooled", "score"]
_Model = TypeVar("_Model", bound="Model")

SCORE_CAP = 100.0


def user_codes(filters: Array, shape: Shape, codes: Array, n_filters: int) -> Array:
    """Turn the solver's codes into ``(n, n_filters, rows, columns, frames and banks)``."""
    maps = Convolution(filters, shape).unpack(codes)
    return np.moveaxis(maps.reshape(len(maps), -1, n_filters, *maps.shape[3:]), 1, -1)


@dataclass(frozen=True, eq=False)
class Layout:
    """How the X of ``fit`` was laid out."""

    image_shape: ImageShape
    dtype: str
    flat: bool = False  # Whether its images were rows of pixels.
    measured: bool = False  # Whether it held measurements.
    n_features: int | None = None  # None if its images differed in size.
    feature_names: Array | None = None
    axes: int = 0  # Those of ``filter_size`` where they tell how to read a shape: 1 or 3.
    column_names: tuple[str, ...] | None = None  # Of frames, where they are no ``feature_names``.

    def user_shape(self, image_shape: ImageShape) -> ImageShape:
        """Undo ``inner_shape``."""
        return image_shape[1:] if self.axes == 1 and len(image_shape) == 3 else image_shape


@dataclass(frozen=True, eq=False)
class Progress:
    """What ``partial_fit`` needs to go on learning the first layer."""

    velocity: Array | None = None
    history: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Model:
    """Filters, and how clean images are coded with them."""

    layout: Layout
    units: Units
    stack: Stack
    progress: Progress
    coding: Coding
    seed: int
    features: Features | None = field(default=None, kw_only=True)  # None while it is learned.

    @cached_property
    def banks(self) -> Array:
        """The filters that code an image, with all their axes."""
        return self.stack.joined()

    @cached_property
    def filters(self) -> Array:
        """The same, as the solvers take them."""
        return unroll(self.banks, self.channels)

    @property
    def channels(self) -> int:
        """The planes of one image."""
        return planar_shape(self.layout.image_shape)[0]

    @cached_property
    def current_features(self) -> Features:
        """The features, with the filters and the settings that are now in force."""
        assert self.features is not None
        return self.features.with_dictionary(self.stack, self.coding, self.channels)

    @property
    def parts(self) -> tuple[Layout, Units, Stack, Progress, Coding, int]:
        """The first arguments of a richer Model."""
        return self.layout, self.units, self.stack, self.progress, self.coding, self.seed

    @property
    def extra_columns(self) -> list[str]:
        """The names of the columns that follow the pooled features."""
        return []

    def with_first_layer(self: _Model, filters: Array) -> _Model:
        """Return the model with filters that the user has set."""
        progress = replace(self.progress, velocity=None)
        model = replace(self, stack=self.stack.with_first(filters), progress=progress)
        if filters.shape != self.stack.filters[0].shape:
            warn(
                "components_ has another shape than the filters of fit, so it serves only the "
                "codes. For features and recoveries of it, pass it to a compressive transformer as "
                "dictionary, and call fit.",
                UnusedParameterWarning,
            )
            return model
        assert self.features is not None
        return replace(model, features=self.features.with_filters(model.stack.filters))

    @property
    def history(self) -> Array:
        """The objective at each iteration of learning."""
        return self.progress.history

    def resumed_rng(self) -> np.random.RandomState:
        """Return a stream that differs from one ``partial_fit`` to the next, and is repeatable."""
        return np.random.RandomState([self.seed, len(self.history)])

    def output_shape(self, output: Output, image_shape: ImageShape) -> tuple[int, ...]:
        """Return the shape of one image's output."""
        if output == "codes":
            return code_shape(self.banks, image_shape, self.layout.axes)
        if output == "pooled":
            return (len(self.current_features) + len(self.extra_columns),)
        if output == "images and deviations":
            return 2, *self.layout.user_shape(image_shape)
        return self.layout.user_shape(image_shape) if output == "images" else ()

    def __call__(
        self,
        output: Output,
        rows: Array,
        image_shape: ImageShape,
        per_image: PerImage,
        measured: bool,
    ) -> tuple[Array, Array]:
        """Return one kind of output for a batch of the user's rows, and the report on each."""
        truth = self.units.normalize(to_planar(rows, planar_shape(image_shape))).astype(np.float32)
        codes, images = np.empty(0), truth
        if output != "pooled":
            codes, images, *_ = self.coding(self.filters, truth)
        return self._finish(output, images, codes, truth), blank_reports(len(rows))

    def _finish(self, output: Output, images: Array, codes: Array, truth: Array | None) -> Array:
        if output == "pooled":
            return self.current_features(self.units.restore(images))
        if output == "score":
            return decibels(images - truth, SCORE_CAP)
        if output == "images":
            return to_rows(self.units.restore(images))
        return user_codes(self.filters, images.shape[1:], codes, self.banks.shape[1]) * np.float64(
            self.units.scale
        )

    def decode(self, maps: Array, image_shape: ImageShape) -> Array:
        """Return the rows of pixels that a batch of the user's codes stands for."""
        convolution = Convolution(self.filters, planar_shape(image_shape))
        maps = maps.reshape(len(maps), self.banks.shape[1], *convolution.code_shape, -1)
        maps = np.moveaxis(maps / np.float64(self.units.scale), -1, 1)
        codes = convolution.pack(maps.reshape(-1, *self.filters.shape[:2], *maps.shape[3:]))
        return to_rows(self.units.restore(convolution.synthesize(codes)))
