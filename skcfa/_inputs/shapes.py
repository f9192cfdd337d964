"""Deciding what the axes of X mean, and refusing those that cannot be meant."""

import math

from skcfa._runtime.geometry import inner_shape, planar_shape
from skcfa._runtime.types import ImageShape
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning
from skcfa.sensing._base import Sensing
from skcfa.sensing._block import BlockSensing

_MOST_COLOURS = 4
CHANNELS_LAST = (
    "Channels go last: if X holds (channels, times), pass X.swapaxes(1, 2), or for a list "
    "[x.T for x in X]."
)


def image_shapes(
    n: int,
    given: list[ImageShape],
    expected: ImageShape | None,
    *,
    any_size: bool,
    axes: int,
    sensing: Sensing | None,
    owner: str | None,
    hint: str,
) -> tuple[list[ImageShape], bool]:
    """Return the shapes of the images in X, and whether they were given as flat rows.

    Parameters
    ----------
    n : int
        The number of entries in X.
    given : list of tuple
        The shape of each entry, or one for all.
    expected : tuple of int or None
        What flat rows mean, and the shape that other images must have.
    any_size : bool
        Whether images may differ from ``expected`` in height and width.
    axes, sensing, owner, hint
        As in ``read_batch``.
    """
    first = given[0]
    most_axes = 4 if axes == 3 else 3
    if any(not 1 <= len(shape) <= most_axes for shape in given):
        raise ValueError(
            f"X has shape {(n, *first)}, but must be (n, h, w), (n, h, w, channels) or "
            f"(n, n_pixels). Reshape your data; for a single image, pass X[None]. {hint}"
        )
    if expected in ((n, *first), (1, n, *first)) and n > 1:
        raise ValueError(f"X is one image of shape {expected}, with no batch axis. Pass X[None].")

    if len(given) == 1 and len(first) == 1:
        (width,) = first
        if expected is None and sensing and not isinstance(sensing, BlockSensing):
            n_measurements, n_pixels = sensing.shape
            if width == n_measurements < n_pixels:
                raise ValueError(
                    f"X has {width} features, but sensing is for {n_pixels} pixels. {hint}"
                )
        expected = expected or inner_shape(first if axes == 1 else _guess_shape(n, width), axes)
        if width != math.prod(expected):
            raise ValueError(
                f"X has {width} features, but {owner} is expecting {math.prod(expected)} features "
                f"as input (image_shape={expected}). {hint}"
            )
        return [expected], True

    shapes = [inner_shape(shape, axes) for shape in given]
    reference = expected or shapes[0]
    planar = planar_shape(reference)
    for shape in dict.fromkeys(shapes):
        if not axes and (expected is None or planar_shape(shape) != planar):
            _refuse_odd_axes(n, shape)
        if planar_shape(shape)[0] != planar[0] or (len(shape) == 1) != (len(shapes[0]) == 1):
            remedy = f" {CHANNELS_LAST}" if axes == 1 else ""
            raise ValueError(
                f"X holds an image of shape {shape}, but {owner} expects {planar[0]} channel(s), "
                f"as in {reference}. Convert all images to the same channels.{remedy}"
            )
        if not any_size and planar_shape(shape) != planar:
            raise ValueError(
                f"X holds an image of shape {shape}, but {owner} expects image_shape="
                f"{reference}. Crop or resize it, or leave image_shape out."
            )
    return shapes, False


def _guess_shape(n: int, width: int) -> ImageShape:
    """Read flat rows as square images if they can be, and otherwise as 1-D signals."""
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
    """Refuse a shape that is probably a mistake. The user can confirm it with ``image_shape``."""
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
