"""The one place where users' arrays are checked and read."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.random import RandomState
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from skcfa._runtime.frames import is_nested, unnest
from skcfa._runtime.geometry import brief, inner_shape, planar_shape, to_planar
from skcfa._runtime.types import Array, ImageShape, Index, Shape
from skcfa._runtime.units import Units
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning

_CHUNK = 2**22  # Values converted at a time.
_MOST_COLOURS = 4
_RAGGED_SIDE = 96
CHANNELS_LAST = (
    "Channels go last: if X holds (channels, times), pass X.swapaxes(1, 2), or for a list "
    "[x.T for x in X]."
)


def as_numbers(value: Any, name: str = "X", gaps: bool = False) -> Array:
    """Return ``value`` as an array of real numbers, with no copy if it is one already.

    With ``gaps``, missing and masked values are allowed, and become NaN.
    """
    if hasattr(value, "getbands"):  # A Pillow image; a palette's indices are not intensities.
        value = value.convert("RGB") if value.mode in ("P", "PA") else value
    missing = hasattr(value, "isna") and np.any(np.asarray(value.isna()))
    if gaps and (missing or np.ma.is_masked(value)):
        return np.asarray(
            value.to_numpy(float, na_value=np.nan)
            if missing
            else value.astype(float).filled(np.nan)
        )
    if np.ma.is_masked(value) and not missing:
        raise ValueError(f"{name} has masked values. Fill them, or pass the mask as sensing.")
    if missing and np.asarray(value).dtype.hasobject:  # Plain NaN gets a fuller message later.
        raise ValueError(f"{name} contains NaN or missing values. Remove or fill them.")
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported in {name}. Images are real in an estimator: complex "
            'measurements of them need input="measurements" and a complex sensing, such as '
            "FourierSensing. For a complex scene, call recover with dtype=complex."
        )
    if array.dtype.kind == "O":
        return array.astype(np.float64)
    if array.dtype.kind not in "buif":
        raise ValueError(f"{name} must hold numbers, not {array.dtype}. Load or convert it first.")
    return array


def as_complex(value: Any, name: str) -> Array:
    """Return a complex copy of an array of numbers."""
    return np.array(value if np.iscomplexobj(value) else as_numbers(value, name), np.complex128)


def finite_range(array: Array, name: str, gaps: bool = False) -> tuple[float, float]:
    """Return the least and greatest values. Refuse infinity, and NaN unless it marks ``gaps``."""
    low, high = float(array.min()), float(array.max())
    if gaps and math.isnan(low) and not sparse.issparse(array):
        low, high = (float(f.reduce(array, None, initial=0)) for f in (np.fmin, np.fmax))
    if not (math.isfinite(low) and math.isfinite(high)):
        found = "NaN" if math.isnan(low) else "infinity"
        remedies = (
            " Give series that are padded with it as a list, each at its own length. To fill a "
            "gap, call recover with a MaskSensing of the values that are there. A learner with "
            "fit_background=True takes gaps as they are."
        )
        raise ValueError(
            f"{name} contains {found}. Remove or fill those values first."
            + remedies * (name == "X" and math.isnan(low))
        )
    return low, high


@dataclass(frozen=True)
class Samples:
    """Checked data that stay as the user holds them, and are converted a batch at a time."""

    source: Any  # An array, a CSR matrix, or a list of arrays.
    shapes: Sequence[ImageShape]  # One if all the samples share it, else one each.
    low: float
    high: float
    dtype: type[np.floating]  # What results are returned as.
    flat: bool
    single: bool = False  # Whether they were one sample, given with no batch axis.
    units: Units = Units()  # What ``images`` and ``crops`` convert from.
    limits: tuple[Array, Array] | None = None  # Where they cut outliers off, by channel.

    def __len__(self) -> int:
        return len(self.source) if isinstance(self.source, list) else int(self.source.shape[0])

    @property
    def ragged(self) -> bool:
        """Whether the samples differ in size."""
        return len(self.shapes) > 1

    @property
    def peak(self) -> float:
        """The greatest magnitude."""
        return max(-self.low, self.high)

    @property
    def typical_shape(self) -> ImageShape:
        """The images' shape or, if they differ, a crop that all but a tenth of the data supply."""
        if not self.ragged:
            return self.shapes[0]
        shapes = sorted(self.shapes, key=lambda s: min([n for n in s[:2] if n > 1] or [1]))
        values = np.cumsum([math.prod(shape) for shape in shapes])
        shape = shapes[np.searchsorted(values, values[-1] / 10)]
        longest = _RAGGED_SIDE if planar_shape(shape)[1] > 1 else _RAGGED_SIDE**2
        return (*(min(side, longest) for side in shape[:2]), *shape[2:])

    def all_have(self, shape: Shape) -> bool:
        """Tell whether every image has this planar shape."""
        return not self.ragged and planar_shape(self.shapes[0]) == shape

    def subset(self, index: Array) -> "Samples":
        """Return some of the samples, with no copy of their values."""
        shapes = [self.shapes[i] for i in index] if self.ragged else self.shapes
        if sparse.issparse(self.source):
            return replace(self, source=self.source[index])
        return replace(self, source=[self.source[i] for i in index], shapes=shapes)

    def digest(self) -> tuple[object, ...]:
        """Return what stands for them in a key. The values are read a buffer at a time."""
        source, total = self.source, hashlib.blake2b()
        parts = (source.data, source.indices, source.indptr) if sparse.issparse(source) else source
        for part in [parts] if isinstance(parts, np.ndarray) else parts:
            total.update(part.dtype.str.encode())
            for run in np.nditer(
                part, ["buffered", "external_loop", "zerosize_ok"], order="C", buffersize=2**16
            ):
                total.update(np.asarray(run).tobytes())
        return total.hexdigest(), replace(self, source=None)

    def with_own_range(self) -> "Samples":
        """Return a subset with ``low`` and ``high`` found again."""
        found = describe(self.source, self.shapes, self.flat)
        return replace(self, low=found.low, high=found.high)

    def rows(self, index: Index) -> Array:
        """Return a float64 copy of some samples, all of one size, as ``(n, width)``."""
        if isinstance(self.source, list):
            part: Any = [self.source[i] for i in np.arange(len(self))[index]]
        else:
            part = self.source[index]
        array = np.array(part.toarray() if sparse.issparse(part) else part, np.float64, order="C")
        return array.reshape(len(array), -1)

    def _normalize(self, images: Array) -> Array:
        return self.units.normalize(np.clip(images, *self.limits) if self.limits else images)

    def images(self, index: Index, dtype: DTypeLike = np.float32) -> Array:
        """Return some images, all of one size, as ``(n, channels, h, w)`` in our units."""
        shape = self.shapes[np.arange(len(self))[index][0] if self.ragged else 0]
        planar = self._normalize(to_planar(self.rows(index), planar_shape(shape)))
        return np.ascontiguousarray(planar, dtype)

    def piece(self, i: int, rows: slice, columns: slice) -> Array:
        """Return a float64 copy of a part of one image, as ``(channels, h, w)``."""
        (channels, h, w), image = planar_shape(self.shapes[i % len(self.shapes)]), self.source[i]
        pixels = (image.toarray() if sparse.issparse(image) else image).reshape(h, w, channels)
        return np.array(np.moveaxis(pixels[rows, columns], 2, 0), np.float64)

    def crops(self, n: int, size: tuple[int, int], rng: RandomState) -> Array:
        """Return random crops, of distinct images while there are enough, as ``images`` does.

        If no image is large enough, they are mirrored at their ends.
        """
        shapes = np.array([planar_shape(shape) for shape in self.shapes])
        if not self.ragged and tuple(shapes[0, 1:]) == size:
            return self.images(rng.choice(len(self), min(n, len(self)), replace=False))
        large = (shapes[:, 1:] >= size).all(axis=1)
        usable = np.flatnonzero(np.broadcast_to(large | ~large.any(), len(self)))
        crops = np.empty((n, shapes[0, 0], *size), np.float32)
        for crop, i in zip(crops, np.resize(rng.permutation(usable), n), strict=True):
            spare = shapes[i % len(shapes), 1:] - size
            top, left = (rng.randint(max(room, 0) + 1) for room in spare)
            part = self.piece(i, slice(top, top + size[0]), slice(left, left + size[1]))
            if spare.min() < 0:
                part = np.pad(part, [(0, 0), *((0, max(-room, 0)) for room in spare)], "symmetric")
            crop[:] = self._normalize(part)
        return crops


def read_source(X: Any, gaps: bool = False) -> tuple[Any, list[ImageShape]]:
    """Return the source, and its samples' shapes as they stand."""
    X = unnest(X) if is_nested(X) else X
    if sparse.issparse(X):
        matrix = sparse.csr_matrix(X)
        as_numbers(matrix.data)
        # Finding a sparse matrix's range would tidy the user's arrays in place.
        return matrix if matrix.has_canonical_format else matrix.copy(), [matrix.shape[1:]]
    if hasattr(X, "getbands"):
        raise ValueError("X is one Pillow image, but a batch is expected. Pass [X].")
    if isinstance(X, np.ndarray | Sequence) and np.dtype(getattr(X, "dtype", object)).hasobject:
        first = next(iter(X), 0) if getattr(X, "ndim", 1) == 1 else 0
        if hasattr(first, "getbands") or np.ndim(first) > 0:
            items = [as_numbers(item, gaps=gaps) for item in X]
            shapes = [item.shape for item in items]
            return items, shapes[:1] if len(set(shapes)) == 1 else shapes
    array = as_numbers(X, gaps=gaps)
    if array.ndim == 0:
        raise ValueError(f"X must be an array with one image per row, not {brief(X)}.")
    return array, [array.shape[1:]]


def describe(source: Any, shapes: Sequence[ImageShape], flat: bool, gaps: bool = False) -> Samples:
    """Return the samples of a source, having found its range and precision."""
    if isinstance(source, list):
        parts = source
    elif sparse.issparse(source):
        parts = [source]
    else:
        step = max(_CHUNK // math.prod(shapes[0]), 1)
        parts = [source[i : i + step] for i in range(0, len(source), step)]
    ranges = np.array([finite_range(part, "X", gaps) for part in parts])
    wide = any(part.dtype.itemsize > (4 if part.dtype.kind == "f" else 2) for part in parts)
    dtype = np.float64 if wide else np.float32
    return Samples(source, shapes, float(ranges.min()), float(ranges.max()), dtype, flat)


def refuse_empty(source: Any, shapes: Sequence[ImageShape]) -> int:
    """Return the number of samples, none of which may be empty."""
    n = len(source) if isinstance(source, list) else int(source.shape[0])
    for shape in shapes:
        if n == 0 or 0 in shape:
            raise ValueError(
                f"X has 0 {'feature' if n else 'sample'}(s) (shape={(n, *shape)}) while a minimum "
                "of 1 is required."
            )
    return n


def _guess_shape(n: int, width: int) -> ImageShape:
    side = math.isqrt(width)
    shape = (side, side) if side**2 == width else (width,)
    if len(shape) == 1 or n == width:
        warn(
            f"X of shape {(n, width)} is read as {n} "
            f"{'1-D signals' if len(shape) == 1 else 'images'} of shape {shape}. Set image_shape "
            "to say what it holds; for a single image, pass X[None].",
            InputWarning,
        )
    return shape


def _refuse_odd_axes(n: int, shape: ImageShape) -> None:
    """Refuse shapes that are likelier a slip than what they say; ``image_shape`` confirms one."""
    confirm = f"If the shape is meant, set image_shape={shape}."
    if len(shape) == 2 and shape[1] <= _MOST_COLOURS < min(n, shape[0]):
        raise ValueError(
            f"X of shape {(n, *shape)} looks like one colour image without its batch axis. Pass "
            f"X[None]. For recordings of {shape[1]} channels, set filter_size=(length,). {confirm}"
        )
    if len(shape) == 3 and shape[0] <= _MOST_COLOURS < min(shape[1:]):
        raise ValueError(
            f"Images of shape {shape} look channels-first, but channels go last. Pass "
            f"np.moveaxis(X, 1, -1). {confirm}"
        )


def read_images(
    X: ArrayLike,
    image_shape: ImageShape | None,
    owner: str,
    *,
    resize: bool = False,
    hint: str = "",
    sensing: object = None,
    axes: int = 0,
    gaps: bool = False,
) -> Samples:
    """Check a batch of images.

    ``image_shape`` is what flat rows mean. Images that have their own axes must match it, except
    that with ``resize`` only their channels must. ``hint`` ends the error for a wrong width,
    and a ``sensing`` matrix tells that width where ``image_shape`` does not. ``axes`` are
    those of ``filter_size``. With ``gaps``, NaN is allowed.
    """
    source, shapes = read_source(X, gaps)
    n, first = refuse_empty(source, shapes), shapes[0]
    if any(not 1 <= len(shape) <= 3 + (axes == 3) for shape in shapes):
        raise ValueError(
            f"X has shape {(n, *first)}, but must be (n, h, w), (n, h, w, channels) or "
            f"(n, n_pixels). Reshape your data; for a single image, pass X[None]. {hint}"
        )
    if (
        image_shape in ((n, *first), (1, n, *first))
        and image_shape
        and math.prod(first) != math.prod(image_shape)
    ):
        raise ValueError(
            f"X is one image of shape {image_shape}, with no batch axis. Pass X[None]."
        )
    if len(shapes) == 1 and len(first) == 1:
        rows, columns = getattr(sensing, "shape", (0, 0))
        if image_shape is None and first[0] == rows < columns:
            raise ValueError(f"X has {rows} features, but sensing is for {columns} pixels. {hint}")
        image_shape = image_shape or inner_shape(
            first if axes == 1 else _guess_shape(n, first[0]), axes
        )
        if first[0] != (size := math.prod(image_shape)):
            raise ValueError(
                f"X has {first[0]} features, but {owner} is expecting {size} features as input "
                f"(image_shape={image_shape}). {hint}"
            )
        return describe(source, [image_shape], flat=True, gaps=gaps)

    shapes = [inner_shape(shape, axes) for shape in shapes]
    first = shapes[0]
    expected = planar_shape(image_shape or first)
    for shape in dict.fromkeys(shapes):
        if not axes and (image_shape is None or planar_shape(shape) != expected):
            _refuse_odd_axes(n, shape)
        if planar_shape(shape)[0] != expected[0] or (len(shape) == 1) != (len(first) == 1):
            raise ValueError(
                f"X holds an image of shape {shape}, but {owner} expects {expected[0]} channel(s), "
                f"as in {image_shape or first}. Convert all images to the same channels."
                + f" {CHANNELS_LAST}"
                * (axes == 1)
            )
        if not resize and planar_shape(shape) != expected:
            raise ValueError(
                f"X holds an image of shape {shape}, but {owner} expects image_shape="
                f"{image_shape or first}. Crop or resize it, or leave image_shape out."
            )
    return describe(source, shapes, flat=False, gaps=gaps)


def count_samples(X: ArrayLike) -> int:
    """Return the number of rows of X, which must have some."""
    return refuse_empty(*read_source(X))


def check_value_range(value: object) -> tuple[float, float] | None:
    """Validate bounds on the pixels."""
    if value is None:
        return None
    ends = list(np.array(value, object, ndmin=1))
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
        raise ValueError(
            f"value_range={brief(value)} is not valid: give (low, high) with low < high, such as "
            "(0, 255) or (0, np.inf)."
        )
    return float(ends[0]), float(ends[1])


def wrap_images(images: Array) -> Samples:
    """Present our own ``(n, channels, h, w)`` images as a user's."""
    source = np.moveaxis(images, 1, 3)
    return describe(source, [source.shape[1:]], flat=False, gaps=True)


def read_filters(value: ArrayLike, name: str) -> Array:
    """Check a user's filters, and return a float64 copy."""
    filters = np.array(as_numbers(value, name), np.float64)
    if not 2 <= filters.ndim <= 5 or not filters.size:
        raise ValueError(
            f"{name} has shape {filters.shape}, but must be (n_filters, fh, fw), with channels "
            "last if there are any, or (n_filters, length) for signals."
        )
    if finite_range(filters, name) == (0, 0):
        raise ValueError(f"{name} is all zeros, so it can code nothing.")
    return filters
