"""Parallel-beam tomography."""

import math
from functools import partial
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from skcfa._kernels.simd import kernel
from skcfa._runtime.arrays import as_numbers, finite_range
from skcfa._runtime.geometry import check_image_shape, positive_ints
from skcfa._runtime.memory import require_memory
from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array, Shape
from skcfa._runtime.warn import warn
from skcfa._runtime.workers import checkpoint, share, spare_cores
from skcfa.exceptions import InputWarning
from skcfa.sensing._base import Sensing
from skcfa.sensing._dense import DenseSensor
from skcfa.sensing._operator import SMALL_OPERATOR
from skcfa.sensing._sensor import Sensor

_MARGIN = 2  # The zeros around the image, which spare the rays from checking bounds.
_NEIGHBOURS = 5  # A bin is compared with a run of this many bins.
_FEWEST_VIEWS = 8  # With fewer views, no bin is judged faulty.
# A faulty bin's least error: in standard errors, and as a share of the measurements' range.
_OUTLYING = 5.0
_FAINTEST = 0.003
_BYTES_PER_RAY = 200
_PARTS = 4  # The views are cut into this many parts on any machine, so that sums round alike.


@kernel
def _trace(canvas: Array, views: Array, rays: Array, width: int, spreading: bool) -> None:
    """Sum a flat canvas along rays, by bilinear interpolation, or spread the rays over it.

    A ray is its first point, its step, and its number of points.
    """
    pitch = np.uint32(width + 2 * _MARGIN)
    one = np.uint32(1)
    for i in range(len(views)):
        x = rays[i, 0]
        y = rays[i, 1]
        across = rays[i, 2]
        down = rays[i, 3]
        value = views[i]
        total = 0.0
        for _ in range(int(rays[i, 4])):
            column = np.uint32(x)
            row = np.uint32(y)
            right = x - column
            low = y - row
            top = row * pitch + column
            bottom = top + pitch
            if spreading:
                lower = low * value
                upper = value - lower
                canvas[top] += upper - right * upper
                canvas[top + one] += right * upper
                canvas[bottom] += lower - right * lower
                canvas[bottom + one] += right * lower
            else:
                upper = canvas[top] + right * (canvas[top + one] - canvas[top])
                lower = canvas[bottom] + right * (canvas[bottom + one] - canvas[bottom])
                total += upper + low * (lower - upper)
            x, y = x + across, y + down
        if not spreading:
            views[i] = total


def _rays(width: int, angles: Array, center: float) -> Array:
    """Return each view's rays, cut to the points that lie within a pixel of the image."""
    turn = np.deg2rad(angles)[:, None]
    middle = width // 2
    bins = np.arange(width) - center
    cos, sin = np.cos(turn), np.sin(turn)
    steps = np.stack([sin + 0 * bins, cos + 0 * bins])
    starts = np.stack([cos * bins, -sin * bins]) + middle * (1 - steps)
    ends = [(edge - starts) / np.where(np.abs(steps) < 1e-12, 1e-12, steps) for edge in (-1, width)]
    first = np.ceil(np.minimum(*ends).max(axis=0).clip(0, width))
    last = np.floor(np.maximum(*ends).min(axis=0).clip(-1, width - 1))
    return np.dstack([*(starts + first * steps + _MARGIN), *steps, np.maximum(last + 1 - first, 0)])


class RadonSensing(Sensing):
    """Measure ``skimage.transform.radon(image, angles, preserve_range=True)``: sums along rays.

    The rays are parallel. A sinogram goes in as ``(bins, angles)`` or flat, with as many bins as
    the image is wide. It holds attenuation: the negative logarithm of the counts over those of the
    open beam.

    Parameters
    ----------
    image_shape : (int, int)
        The height and the width, which are equal.
    angles : array-like of shape (n_angles,)
        In degrees, in any order and over any range.
    center : float, optional
        The bin that the axis of rotation falls on; by default ``width // 2``.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa.sensing import RadonSensing
    >>> (RadonSensing((3, 3), [0, 90]) @ np.arange(9.0)).reshape(3, 2).T.round()
    array([[ 9., 12., 15.],
           [21., 12.,  3.]])
    """

    def __init__(
        self, image_shape: tuple[int, int], angles: ArrayLike, *, center: float | None = None
    ) -> None:
        h, w = positive_ints(image_shape, "image_shape", (2,), "(h, w)")
        if h != w:
            raise ValueError(f"image_shape={(h, w)} is not square. Give (bins, bins).")
        self.angles = np.array(as_numbers(angles, "angles"), np.float64)
        if self.angles.ndim != 1 or not self.angles.size:
            raise ValueError(
                f"angles has shape {self.angles.shape}, but must list one angle for each view, "
                "such as np.linspace(0, 180, 30, endpoint=False)."
            )
        low, high = finite_range(self.angles, "angles")
        if max(-low, high) < 6.3 and low < high and (self.angles % 1).any():
            warn(
                f"angles run from {low:.3g} to {high:.3g}, as radians would, but are read as "
                "degrees. Pass np.rad2deg(angles).",
                InputWarning,
            )
        if center is not None and not (isinstance(center, Real) and 0 <= float(center) <= w - 1):
            raise ValueError(f"center={center!r} is not a bin: give a number from 0 to {w - 1}.")
        self.center = float(w // 2 if center is None else center)
        check_image_shape((h, w))
        what = f"The rays of {len(self.angles):,} angles"
        require_memory(
            _BYTES_PER_RAY * w * len(self.angles),
            what,
            "Give fewer angles, or a smaller image_shape.",
        )
        self._rays = _rays(w, self.angles, self.center)
        self.capture_shape = (w, len(self.angles))
        super().__init__((h, w), w * len(self.angles))

    def __reduce__(self) -> tuple[object, ...]:
        return partial(public_constructor(type(self)), center=self.center), (
            self.image_shape,
            self.angles,
        )

    def _run(self, canvases: list[Array], views: Array, spreading: bool) -> None:
        """Trace each part of the views over its canvas."""
        parts = list(zip(*(np.array_split(a, _PARTS) for a in (views, self._rays)), strict=True))

        def trace(start: int, stop: int) -> None:
            for canvas, (some, rays) in zip(canvases[start:stop], parts[start:stop], strict=True):
                _trace(canvas.ravel(), some.ravel(), rays.reshape(-1, 5), views.shape[1], spreading)

        checkpoint()
        if spare_cores(views.size * views.shape[1]) > 1:
            share(trace, _PARTS)
        else:
            trace(0, _PARTS)

    def forward(self, images: Array) -> Array:
        if np.iscomplexobj(images):
            return self.forward(images.real) + 1j * self.forward(images.imag)
        views = np.empty((len(images), *self._rays.shape[:2]))
        for image, out in zip(images, views, strict=True):
            self._run(
                [np.pad(np.array(image, np.float64, order="C"), _MARGIN)] * _PARTS, out, False
            )
        return views.swapaxes(1, 2).reshape(len(images), -1).astype(images.dtype)

    def backward(self, measurements: Array) -> Array:
        if np.iscomplexobj(measurements):
            return self.backward(measurements.real) + 1j * self.backward(measurements.imag)
        images = np.empty((len(measurements), *self.image_shape), measurements.dtype)
        for image, row in zip(images, measurements, strict=True):
            canvases = np.zeros((_PARTS, *np.add(self.image_shape, 2 * _MARGIN)))
            views = np.array(row.reshape(len(image), -1).T, np.float64, order="C")
            self._run(list(canvases), views, True)
            image[:] = canvases.sum(axis=0)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        return images

    def factor(self) -> Sensor:
        if max(self.shape) <= SMALL_OPERATOR:
            gain = math.sqrt(self.planar_shape[2])
            return DenseSensor(self @ np.eye(self.shape[1]), self.planar_shape, gain)
        return _RadonSensor(self, self.planar_shape)

    def picture_layout(self) -> Array:
        """Lay the views end to end, as one signal: few views are too far apart to be alike."""
        return np.arange(self.shape[0]).reshape(-1, len(self.angles)).T.reshape(1, 1, -1)

    def check_capture(self, measurements: Array) -> None:
        """Warn of raw counts, and of a transposed sinogram.

        Rays at the edges pass through little of the object, so they should be the darkest. And
        every view holds the whole object, so all views should have the same sum.
        """
        sinogram = measurements.real.reshape(-1, len(self.angles)).astype(np.float64)
        rim = min(np.median(sinogram[0]), np.median(sinogram[-1]))
        if sinogram.min() >= 0 and rim > max(
            0.85 * np.quantile(sinogram, 0.99), 1.05 * sinogram.mean()
        ):
            warn(
                "The sinogram is brightest at its edges, as raw counts are. Pass their negative "
                "logarithm: -np.log(counts / open_beam).",
                InputWarning,
            )
        elif len(set(sinogram.shape)) == 1 and 4 * sinogram.sum(1).std() < sinogram.sum(0).std():
            warn(
                "The sinogram seems to be transposed: it is read as (bins, angles). Pass "
                "sinogram.T.",
                InputWarning,
            )

    def faulty_measurements(self, measurements: Array) -> Array:
        """Find the bins that stand out from their neighbours in every view.

        A ring-shaped object around the axis also does, but it shows on both sides of the axis.
        """
        sinogram = measurements.reshape(-1, len(self.angles))
        bins = np.arange(len(sinogram))
        views = sinogram.shape[1]
        excess = sinogram - ndimage.median_filter(sinogram, (_NEIGHBOURS, 1), mode="nearest")
        stripes = np.median(excess, axis=1)
        noise = np.median(np.abs(np.diff(sinogram, 2, axis=0))) / 1.65
        limit = _OUTLYING * noise / views**0.5 + _FAINTEST * np.ptp(sinogram)
        opposite = np.interp(
            2 * self.center - bins, bins, ndimage.maximum_filter(np.abs(stripes), 3), 0, 0
        )
        faulty = (np.abs(stripes) > np.maximum(limit, 2 * opposite)) & (views >= _FEWEST_VIEWS)
        return np.flatnonzero(faulty.repeat(views))

    def likely_mistakes(self) -> str:
        return (
            "center, that the angles are in degrees and in the order of the views, that the "
            "sinogram is (bins, angles), and that it is the negative logarithm of the counts"
        )


class _RadonSensor(Sensor):
    """The sensor of a scan, preconditioned by the ramp filter.

    At each frequency, A Aᵀ is about the number of views that overlap there. That falls as the
    frequency rises, until each view stands alone, so its inverse is a ramp that levels off.
    """

    def __init__(self, sensing: RadonSensing, shape: Shape) -> None:
        self._sensing = sensing
        self.shape = shape
        self.n_measurements = sensing.shape[0]
        width = shape[2]
        turns = np.unique(sensing.angles % 180)
        self.gain = math.sqrt(width)
        self._length = fft.next_fast_len(2 * width, real=True)
        gaps = np.sort(np.diff(turns, append=turns[0] + 180))
        covered = np.deg2rad(np.minimum(gaps, 3 * np.median(gaps)).sum())
        frequencies = fft.rfftfreq(self._length)
        count = len(sensing.angles)
        overlap = count / (covered * np.maximum(frequencies * width, 0.4))
        self._power = (np.maximum(overlap, 1) * np.sinc(frequencies) ** 4).astype(np.float32)[
            :, None
        ]

    def forward(self, images: Array) -> Array:
        return self._sensing.forward(images[:, 0]) / np.float32(self.gain)

    def adjoint(self, measurements: Array) -> Array:
        return self._sensing.backward(measurements / np.float32(self.gain))[:, None]

    def precondition(self, right: Array, shift: Array) -> Array:
        width = self.shape[2]
        spectra = fft.rfft(right.reshape(len(right), width, -1), self._length, axis=1)
        spectra /= self._power + shift.reshape(-1, 1, 1)
        return np.reshape(fft.irfft(spectra, self._length, axis=1)[:, :width], right.shape)
