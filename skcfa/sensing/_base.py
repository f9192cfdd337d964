"""The base class of all sensings."""

import math
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator

from skcfa._runtime.arrays import to_real
from skcfa._runtime.geometry import planar_shape, to_planar, to_rows
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, ImageShape, Index, Shape
from skcfa.sensing._operator import OperatorSensor, RealParts, factor_operator
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._weighted import weigh


def read_mask(mask: ArrayLike, n_axes: tuple[int, ...]) -> Array:
    """Return a boolean copy of a mask, whose number of axes must be one of ``n_axes``."""
    if not np.isin(mask, (0, 1)).all() or not np.any(mask):
        raise ValueError("mask must hold only True and False, and at least one True.")
    if np.ndim(mask) not in n_axes:
        raise ValueError(f"mask has shape {np.shape(mask)}, but must have the shape of one image.")
    return np.array(mask, bool)


def layout_of_mask(mask: Array, shape: Shape) -> Array:
    """Return ``Sensing.picture_layout`` for the pixels in a mask, in row-major order."""
    places = np.where(mask.ravel(), np.cumsum(mask) - 1, -1)
    return np.asarray(to_planar(places[None], shape)[0])


def unknown_shape_error() -> ValueError:
    """Return the error for measurements of images whose shape nothing states."""
    return ValueError(
        "The size of the images cannot be told from X and sensing. Set image_shape, and check "
        "that a matrix is (n_measurements, n_pixels) and not transposed."
    )


class Sensing(LinearOperator):
    """The linear map A from an image to its measurements, ``y = A x``.

    To describe an instrument of your own, subclass this and write ``forward`` and ``backward``.
    Several threads may call them at once, so they must not reuse buffers. A sensing is also a
    SciPy ``LinearOperator`` over row-major pixels, so ``sensing @ image.ravel()`` measures one.

    Parameters
    ----------
    image_shape : tuple of int
        The shape of one image, with any channels last.
    n_measurements : int
        The number of measurements of one image, M.
    dtype : dtype, default=float
        ``complex`` if the measurements are complex.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa.sensing import Sensing
    >>> class RowSums(Sensing):
    ...     def forward(self, images):
    ...         return images.sum(axis=2)
    ...     def backward(self, measurements):
    ...         return np.repeat(measurements[:, :, None], self.image_shape[1], axis=2)
    >>> RowSums((2, 3), n_measurements=2) @ np.arange(6.0)
    array([ 3., 12.])
    """

    #: Whether images must have ``image_shape``. If not, any shape with as many values will do.
    fixes_shape = True
    #: The shape in which the instrument delivers one image's measurements, if it is not a vector.
    capture_shape: tuple[int, ...] | None = None
    #: Where the measurements lie in a whole frame, if they may also be given as such a frame.
    capture_mask: Array | None = None
    #: The number of detectors, such as coils, that take the same measurements one after another.
    n_detectors = 1

    # ``for_shape`` sets these on the copy that it returns.
    _original: "Sensing | None" = None
    _bound_shape: ImageShape
    _memo: Memo

    def __init__(
        self, image_shape: ImageShape, n_measurements: int, dtype: DTypeLike = np.float64
    ) -> None:
        self.image_shape = tuple(image_shape)
        super().__init__(dtype, (n_measurements, math.prod(image_shape)))

    # What a subclass must define.

    def forward(self, images: Array) -> Array:
        """Measure a stack of images.

        Parameters
        ----------
        images : ndarray of shape (n, *image_shape)
            Floating-point images.

        Returns
        -------
        measurements : ndarray of shape (n, M)
            ``A x`` for each image x.
        """
        raise NotImplementedError

    def backward(self, measurements: Array) -> Array:
        """Apply the adjoint of ``forward``. (SciPy uses the name ``adjoint`` for the operator Aᴴ.)

        Parameters
        ----------
        measurements : ndarray of shape (n, M)
            One row for each image.

        Returns
        -------
        images : ndarray of shape (n, *image_shape)
            ``Aᴴ y`` for each row y.
        """
        raise NotImplementedError

    # What a subclass may override.

    def factor(self) -> Sensor:
        """Return the whitened form of A that the solvers use, for images of ``planar_shape``.

        The default probes A for orthogonal rows, and otherwise solves by conjugate gradients.
        """
        return factor_operator(RealParts(self) if self.is_complex else self, self.planar_shape)

    def implied_shape(self) -> ImageShape:
        """Return the shape to assume for the images when the user states none."""
        if self.fixes_shape:
            return self.image_shape
        n_measurements, n_pixels = self.shape
        side = math.isqrt(n_pixels)
        if n_measurements <= n_pixels == side**2:
            return side, side
        raise unknown_shape_error()

    def check_capture(self, measurements: Array) -> None:
        """Warn if one image's flat measurements show a common mistake, such as a transposition."""

    def remove_drift(self, rows: Array) -> Array:
        """Return measurements corrected for any drift of the light source that they reveal."""
        return rows

    def faulty_measurements(self, measurements: Array) -> Array:
        """Return the indices of one image's measurements that come from a faulty detector."""
        return np.zeros(0, int)

    def picture_layout(self) -> Array | None:
        """Return where each measurement lies, if they form a picture in which neighbours are alike.

        The result has the shape ``(channels, h, w)``. It holds each measurement's index, and -1
        where there is none. The noise is then estimated tile by tile, which tells more about it.
        """
        return None

    def widen(self) -> "tuple[Sensing, tuple[slice, ...]] | None":
        """Return the sensing of a larger scene and the image's place in it, if A sees that far.

        A blur, for example, also gathers light from outside the frame.
        """
        return None

    def likely_mistakes(self) -> str:
        """Return what a warning should tell the user to check if no image explains the data."""
        general = (
            "that this sensing took the measurements, their order, and the order of the pixels"
        )
        if not self.is_complex:
            return general
        return (
            "whether the scene is complex (dtype=complex in recover), whether frequency zero is "
            f"where the sensing has it (fftshift), {general}"
        )

    # What the rest of skcfa calls.

    @property
    def is_complex(self) -> bool:
        """Whether the measurements are complex."""
        return bool(np.dtype(self.dtype).kind == "c")

    @property
    def n_values(self) -> int:
        """The number of real values in one image's measurements."""
        return int(self.shape[0]) * (2 if self.is_complex else 1)

    @property
    def capture_shapes(self) -> list[tuple[int, ...]]:
        """Every shape in which one image's measurements are accepted."""
        frame = None if self.capture_mask is None else self.capture_mask.shape
        shapes = [(int(self.shape[0]),), self.capture_shape, frame]
        return list(dict.fromkeys(shape for shape in shapes if shape))

    @property
    def planar_shape(self) -> Shape:
        """The ``(channels, h, w)`` of the images that ``for_shape`` was given."""
        return planar_shape(self._bound_shape)

    def for_shape(self, image_shape: ImageShape) -> "Sensing":
        """Check that this sensing suits images of a shape, and return a copy for them.

        The copy caches its factorisation. The user's own object is never changed.
        """
        self._check_shape(image_shape)
        bound = self._copy()
        bound._original = self if self._original is None else self._original
        bound._bound_shape = tuple(image_shape)
        return bound

    def as_given(self) -> Any:
        """Return the matrix, operator or sensing that the user passed, or that was drawn."""
        return self if self._original is None else self._original

    def take(self, index: Index) -> "Sensing":
        """Return the sensing of some images of a batch: this one, unless each has its own."""
        return self

    def measure(self, rows: Array) -> Array:
        """Return the measurements of flattened images, with complex ones as pairs of reals."""
        return to_real(self.forward(rows.reshape(len(rows), *self.image_shape)))

    def channel_of_each_measurement(self) -> Array | None:
        """Return the one channel that each measurement sees, ``(1, M)`` or a row for each image.

        The result is None if some see several, or if the images have only one.
        """

        def find() -> Array | None:
            shape = self.planar_shape
            if shape[0] == 1:
                return None
            probes = 1 + np.random.RandomState(0).random_sample((2, 1, *shape))
            numbers = np.arange(shape[0])[:, None, None]
            plain, marked = (
                np.array([self.measure(to_rows(factors * probe)) for probe in probes])
                for factors in (1, numbers)
            )
            power = np.sum(plain**2, axis=0)
            channels = np.rint(np.sum(marked * plain, axis=0) / (power + 1e-12 * power.mean()))
            if np.linalg.norm(marked - channels * plain) > 1e-4 * np.linalg.norm(plain):
                return None
            return np.asarray(channels.clip(0, shape[0] - 1), int)

        return self._memo.get("channels", find)

    def sensor(self, weights: Array | None = None) -> Sensor:
        """Return ``factor()``, computed once, with each measurement multiplied by any weight."""
        key = None if weights is None else weights.tobytes()
        # The sensor refers to a copy, as a reference cycle would keep large factors alive.
        return self._memo.get(key, lambda: self._copy()._make_sensor(weights))

    def widened(self) -> "tuple[Sensing, tuple[slice, ...]] | None":
        """Return ``widen()``, computed once, with the axes that ``for_shape`` was given."""

        def build() -> tuple[Sensing, tuple[slice, ...]] | None:
            found = self.widen()
            if found is None:
                return None
            wide, frame = found
            sides = iter(side for side in wide.image_shape if side > 1)
            shape = tuple(next(sides) if side > 1 else 1 for side in self._bound_shape)
            return wide.for_shape(shape), frame

        return self._memo.get("widened", build)

    def _check_shape(self, image_shape: ImageShape) -> None:
        if self.fixes_shape:
            if [n for n in image_shape if n > 1] != [n for n in self.image_shape if n > 1]:
                raise ValueError(
                    f"This {type(self).__name__} is for images of shape {self.image_shape}, not "
                    f"{tuple(image_shape)}. Leave image_shape out, or make the sensing for that "
                    "shape."
                )
            return
        n_pixels = math.prod(image_shape)
        if self.shape[1] == n_pixels:
            return
        if self.shape[0] == n_pixels:
            remedy = "It seems to be transposed: pass sensing.T."
        elif math.prod(self.shape) == n_pixels:
            remedy = "If it marks the pixels that are seen, pass skcfa.sensing.MaskSensing(mask)."
        else:
            remedy = "Check image_shape; a matrix serves images of one size only."
        raise ValueError(
            f"sensing has shape {tuple(self.shape)}, but image_shape={tuple(image_shape)} needs "
            f"{n_pixels} columns, one per pixel. {remedy}"
        )

    def _copy(self) -> "Sensing":
        """Return a copy that shares this sensing's arrays, and has an empty cache."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._memo = Memo(5)
        return twin

    def _make_sensor(self, weights: Array | None) -> Sensor:
        sensor = self.factor()
        constants = [1, 1j] if self.is_complex else [1.0]
        offsets = to_real(np.outer(constants, np.ones(self.shape[0])))
        if weights is not None:
            sensor = weigh(sensor, weights)
            sensor.weights = weights
            offsets = offsets * weights
        sensor.offsets = offsets
        sensor.sensing = self
        channels = self.channel_of_each_measurement()
        if channels is not None:
            counts = np.bincount(channels[0], minlength=sensor.shape[0])
            sensor.separates_channels = not np.ptp(counts)
        if self.n_detectors > 1 and isinstance(sensor, OperatorSensor):  # Its rows are unrotated.
            per_detector = self.shape[0] // self.n_detectors
            sensor.groups = np.arange(sensor.n_measurements) // 2 % per_detector
        return sensor

    # SciPy's interface, and pickling.

    def _matmat(self, pixels: Array) -> Array:
        images = np.asarray(pixels, np.result_type(pixels, np.float32)).T
        return self.forward(images.reshape(-1, *self.image_shape)).T

    def _rmatmat(self, measurements: Array) -> Array:
        rows = np.asarray(measurements, np.result_type(measurements, np.float32)).T
        return self.backward(rows).reshape(len(rows), -1).T

    def _rmatvec(self, measurements: Array) -> Array:
        return self._rmatmat(measurements.reshape(-1, 1))

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self._original is None:
            return super().__reduce_ex__(protocol)
        return methodcaller("for_shape", self._bound_shape), (self._original,)

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        # The file may come from a version of SciPy whose operators had other attributes.
        LinearOperator.__init__(self, self.dtype, self.shape)
