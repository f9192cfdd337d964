"""X after validation: the arrays, their layout and their units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import RandomState
from numpy.typing import DTypeLike
from scipy import sparse

from skcfa._runtime.arrays import finite_range
from skcfa._runtime.geometry import planar_shape, to_planar
from skcfa._runtime.types import Array, ImageShape, Index, Shape
from skcfa._runtime.units import Units
from skcfa.sensing._per_image import PerImageSensing

_CHUNK = 2**22  # The number of values that are checked at a time.
_RAGGED_SIDE = 96  # The longest side of the crops that stand for pictures of differing sizes.


@dataclass(frozen=True, eq=False)
class Layout:
    """How the X of ``fit`` was laid out. Later inputs are read in the same way."""

    #: One image's shape, as ``inner_shape`` gives it.
    image_shape: ImageShape
    #: The name of the floating-point type of the results.
    dtype: str
    #: Whether each image was a flat row of pixels.
    flat: bool = False
    #: Whether X held measurements.
    measured: bool = False
    #: The number of values in a row, or None if the images differed in size.
    n_features: int | None = None
    #: scikit-learn's ``feature_names_in_``.
    feature_names: Array | None = None
    #: The number of axes in ``filter_size`` if that is 1 or 3, and otherwise 0.
    axes: int = 0
    #: The column names of frames that scikit-learn does not check, such as those in a list.
    column_names: tuple[str, ...] | None = None

    def user_shape(self, image_shape: ImageShape) -> ImageShape:
        """Undo ``inner_shape``: drop the axis of length 1 that a recording was given."""
        return image_shape[1:] if self.axes == 1 and len(image_shape) == 3 else image_shape


@dataclass(frozen=True)
class Batch:
    """Checked images, or their measurements.

    The values stay as the user holds them, and are converted only when some are asked for. So a
    memory map or an array of integers is never copied whole.
    """

    #: An array, a CSR matrix or a list of arrays, with one entry for each image.
    source: Any
    #: The shape of each image, or a single shape if they all share it.
    shapes: Sequence[ImageShape]
    #: The least and the greatest value.
    low: float
    high: float
    #: The type that results are returned in.
    dtype: type[np.floating]
    #: Whether the images were given as flat rows of pixels.
    flat: bool = False
    #: Whether ``source`` holds rows of measurements, with complex ones as pairs of reals.
    measured: bool = False
    #: Whether it was one image's measurements, given without a batch axis.
    single: bool = False
    #: Each image's own sensing, or None if they share one.
    sensing: PerImageSensing | None = None
    #: The units that ``images`` and ``crops`` convert from.
    units: Units = Units()
    #: The values, for each channel, at which ``images`` and ``crops`` clip outliers.
    limits: tuple[Array, Array] | None = None
    #: What a fit should remember of X. Only ``read_batch`` sets it.
    layout: Layout | None = None

    @classmethod
    def of(cls, source: Any, shapes: Sequence[ImageShape], *, gaps: bool = False) -> "Batch":
        """Find the range and precision of some arrays. NaN is refused, unless it marks ``gaps``."""
        if isinstance(source, list):
            parts = source
        elif sparse.issparse(source):
            parts = [source]
        else:
            step = max(_CHUNK // source[0].size, 1)
            parts = [source[i : i + step] for i in range(0, len(source), step)]
        ranges = np.array([finite_range(part, "X", gaps) for part in parts])
        is_wide = any(part.dtype.itemsize > (4 if part.dtype.kind == "f" else 2) for part in parts)
        dtype = np.float64 if is_wide else np.float32
        return cls(source, shapes, float(ranges.min()), float(ranges.max()), dtype)

    @classmethod
    def from_planar(cls, images: Array) -> "Batch":
        """Wrap images of our own, of shape ``(n, channels, h, w)``."""
        source = np.moveaxis(images, 1, 3)
        return cls.of(source, [source.shape[1:]], gaps=True)

    def __len__(self) -> int:
        return len(self.source) if isinstance(self.source, list) else int(self.source.shape[0])

    @property
    def ragged(self) -> bool:
        """Whether the images differ in size."""
        return len(self.shapes) > 1

    @property
    def uneven(self) -> bool:
        """Whether the images differ in size, or in the number or the type of their measurements."""
        members = self.sensing.members if self.sensing else ()
        return self.ragged or len({(one.shape[0], one.is_complex) for one in members}) > 1

    @property
    def peak(self) -> float:
        """The greatest magnitude."""
        return max(-self.low, self.high)

    @property
    def typical_shape(self) -> ImageShape:
        """The images' shape or, if they differ, that of a crop which 90% of the data can supply."""
        if not self.ragged:
            return self.shapes[0]
        shapes = sorted(self.shapes, key=lambda s: min([n for n in s[:2] if n > 1] or [1]))
        values = np.cumsum([math.prod(shape) for shape in shapes])
        shape = shapes[np.searchsorted(values, values[-1] / 10)]
        longest = _RAGGED_SIDE if planar_shape(shape)[1] > 1 else _RAGGED_SIDE**2
        return (*(min(side, longest) for side in shape[:2]), *shape[2:])

    @property
    def mean_pixels(self) -> float:
        """The mean number of pixels in an image, not counting its channels."""
        return float(np.mean([math.prod(planar_shape(shape)[1:]) for shape in self.shapes]))

    def shape_of(self, i: int) -> ImageShape:
        """Return the shape of image ``i``."""
        return self.shapes[i if self.ragged else 0]

    def all_have(self, shape: Shape) -> bool:
        """Tell whether every image has this planar shape."""
        return not self.ragged and planar_shape(self.shapes[0]) == shape

    def subset(self, index: Array) -> "Batch":
        """Return some of the images, without copying their values. The range is not updated."""
        is_sparse = sparse.issparse(self.source)
        return replace(
            self,
            source=self.source[index] if is_sparse else [self.source[i] for i in index],
            shapes=[self.shapes[i] for i in index] if self.ragged else self.shapes,
            sensing=self.sensing and self.sensing.take(index),
        )

    def load(self, index: slice) -> "Batch":
        """Return some images of one size, with their ``rows`` as the source."""
        return replace(
            self,
            source=self.rows(index),
            shapes=[self.shape_of(index.start)],
            sensing=self.sensing and self.sensing.take(index),
            layout=None,
        )

    def with_own_range(self) -> "Batch":
        """Return the batch with ``low`` and ``high`` found again, as a subset may need."""
        found = Batch.of(self.source, self.shapes)
        return replace(self, low=found.low, high=found.high)

    def cache_key(self) -> tuple[object, ...]:
        """Return everything that ``images`` and ``crops`` depend on."""
        return self.source, self.shapes, self.units, self.limits

    def rows(self, index: Index) -> Array:
        """Return a float64 copy of some images or measurements of one size, each as a flat row."""
        if isinstance(self.source, list):
            part: Any = [self.source[i] for i in np.arange(len(self))[index]]
        else:
            part = self.source[index]
        array = np.array(part.toarray() if sparse.issparse(part) else part, np.float64, order="C")
        return array.reshape(len(array), -1)

    def planar(self, index: Index = np.s_[:]) -> Array:
        """Return images of one size as float64 ``(n, channels, h, w)``, in the user's units."""
        shape = self.shapes[np.arange(len(self))[index][0] if self.ragged else 0]
        return to_planar(self.rows(index), planar_shape(shape))

    def images(self, index: Index, dtype: DTypeLike = np.float32) -> Array:
        """Return some images of one size as ``(n, channels, h, w)``, in our units."""
        return np.ascontiguousarray(self._normalize(self.planar(index)), dtype)

    def piece(self, i: int, rows: slice, columns: slice) -> Array:
        """Return a part of image ``i`` as float64 ``(channels, h, w)``, in the user's units."""
        channels, h, w = planar_shape(self.shape_of(i))
        image = self.source[i]
        pixels = (image.toarray() if sparse.issparse(image) else image).reshape(h, w, channels)
        return np.array(np.moveaxis(pixels[rows, columns], 2, 0), np.float64)

    def crops(self, n: int, size: tuple[int, int], rng: RandomState) -> Array:
        """Return ``n`` random crops in our units, from distinct images while there are enough.

        If no image is large enough, the crops are padded by reflection. If the crops would be
        whole images, none is repeated, so there may be fewer than ``n``.
        """
        shapes = np.array([planar_shape(shape) for shape in self.shapes])
        if not self.ragged and tuple(shapes[0, 1:]) == size:
            return self.images(rng.choice(len(self), min(n, len(self)), replace=False))
        is_large = (shapes[:, 1:] >= size).all(axis=1)
        usable = np.flatnonzero(np.broadcast_to(is_large | ~is_large.any(), len(self)))
        crops = np.empty((n, shapes[0, 0], *size), np.float32)
        for crop, i in zip(crops, np.resize(rng.permutation(usable), n), strict=True):
            spare = shapes[i % len(shapes), 1:] - size
            top, left = (rng.randint(max(room, 0) + 1) for room in spare)
            part = self.piece(i, slice(top, top + size[0]), slice(left, left + size[1]))
            if spare.min() < 0:
                part = np.pad(part, [(0, 0), *((0, max(-room, 0)) for room in spare)], "symmetric")
            crop[:] = self._normalize(part)
        return crops

    def _normalize(self, images: Array) -> Array:
        return self.units.normalize(np.clip(images, *self.limits) if self.limits else images)
