"""What the sensings that know their images' shape have in common."""

import math
from abc import abstractmethod
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator

from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa.sensing._dispatch import count_measurements, infer_image_shape, measure


def read_mask(mask: ArrayLike, axes: tuple[int, ...]) -> Array:
    """Return a boolean copy of a mask that has one of these numbers of axes."""
    if not np.isin(mask, (0, 1)).all() or not np.any(mask):
        raise ValueError("mask must hold only True and False, and at least one True.")
    if np.ndim(mask) not in axes:
        raise ValueError(f"mask has shape {np.shape(mask)}, but must have the shape of one image.")
    return np.array(mask, bool)


class Instrument(LinearOperator):
    """An operator over row-major pixels. It keeps no buffers, so threads may share it."""

    def __init__(self, image_shape: ImageShape, count: int, dtype: DTypeLike = np.float64) -> None:
        self.image_shape = image_shape
        super().__init__(dtype, (count, math.prod(image_shape)))

    @abstractmethod
    def _arguments(self) -> tuple[object, ...]:
        """Return what the constructor needs to make it again."""

    def _keywords(self) -> dict[str, object]:
        """Return the constructor's keyword arguments."""
        return {}

    @abstractmethod
    def _measure(self, images: Array) -> Array:
        """Return ``(n, M)`` for a stack of images."""

    @abstractmethod
    def _spread(self, measurements: Array) -> Array:
        """The adjoint of ``_measure``."""

    def __reduce__(self) -> tuple[object, ...]:
        return partial(public_constructor(type(self)), **self._keywords()), self._arguments()

    def __setstate__(self, state: dict[str, object]) -> None:
        """Format 2 stored some attributes, and SciPy's own method may expect others."""
        self.__dict__.update(state)

    def _matmat(self, pixels: Array) -> Array:
        images = np.asarray(pixels, np.result_type(pixels, np.float32)).T
        return self._measure(images.reshape(-1, *self.image_shape)).T

    def _rmatmat(self, measurements: Array) -> Array:
        rows = np.asarray(measurements, np.result_type(measurements, np.float32)).T
        return self._spread(rows).reshape(len(rows), -1).T

    def _rmatvec(self, measurements: Array) -> Array:
        return self._rmatmat(measurements.reshape(-1, 1))


@measure.register(Instrument)
def _measure(sensing: Instrument, rows: Array, shape: Shape) -> Array:
    return np.asarray(sensing.matmat(rows.T).T)


@count_measurements.register(Instrument)
def _count(sensing: Instrument, image_shape: ImageShape) -> int:
    given, own = (tuple(n for n in shape if n > 1) for shape in (image_shape, sensing.image_shape))
    if given != own:
        raise ValueError(
            f"This {type(sensing).__name__} is for images of shape {sensing.image_shape}, not "
            f"{tuple(image_shape)}. Leave image_shape out, or make the sensing for that shape."
        )
    return int(sensing.shape[0])


infer_image_shape.register(Instrument, lambda sensing: sensing.image_shape)
