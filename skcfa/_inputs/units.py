"""The rule for the units of images. It uses robust statistics, so a hot pixel does no harm."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skcfa._inputs.batch import Batch
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning

_SURVEYED_VALUES = 2**22
_OUTLIER_DISTANCE = 3.0  # How far outside the usual range an outlier lies, in widths of that range.
_LEAST_OFFSET = 0.1  # The gap between zero and the values, over their range, that is subtracted.
_WEAK_CHANNEL = 0.2  # A channel's range, over the widest, below which it gets a gain of its own.


def channel_gains(spans: Array) -> Array:
    """Return a gain for each channel, given its range. It is 1, unless the channel is weak."""
    is_weak = (spans < _WEAK_CHANNEL * spans.max()) & (spans > 0)
    return np.where(is_weak, spans / (spans.max() or 1), 1)


def with_image_units(
    batch: Batch,
    *,
    scale_only: bool = False,
    allows_gains: Callable[[], bool] = lambda: True,
) -> Batch:
    """Return the batch with units in which its images have a peak of about 1.

    Images that reach nearly to zero keep their zero; others have an offset subtracted. Channels
    share one scale, unless some are much weaker than others.

    Parameters
    ----------
    batch : Batch
        Images. The result's ``low`` and ``high`` leave out any outliers.
    scale_only : bool
        Only divide by the peak, for a model in which zero and every value must stay as they are.
    allows_gains : callable
        Tells whether the channels may be scaled apart.
    """
    if scale_only:
        return replace(batch, units=Units(batch.peak or 1.0))
    images = _survey(batch)
    pixels = np.concatenate(images, axis=1)
    below, above = _outlier_limits(images)
    inliers = (pixels >= below[:, None]) & (pixels <= above[:, None])
    low = pixels.min(axis=1, where=inliers, initial=np.inf)[:, None, None]
    high = pixels.max(axis=1, where=inliers, initial=-np.inf)[:, None, None]
    if not inliers.all() or batch.low < below.min() or batch.high > above.max():
        warn(
            f"A few values of X lie far outside the others' range, {low.min():g} to "
            f"{high.max():g}. They are cut off at that range for learning.",
            InputWarning,
        )
        batch = replace(batch, low=float(low.min()), high=float(high.max()), limits=(low, high))

    spans = high - low
    gains = channel_gains(spans)
    if (gains != 1).any() and not allows_gains():
        gains = np.ones_like(gains)

    offset = np.zeros_like(low)
    nearest_zero = np.clip(0, low, high)
    all_are_raised = np.all(np.abs(nearest_zero) > _LEAST_OFFSET * spans)
    one_is_far_off = np.any(np.abs(nearest_zero) > 2 * spans.max() * gains)
    if spans.any() and (all_are_raised or one_is_far_off):
        for channel, values in enumerate(np.clip(pixels, low[:, 0], high[:, 0])):
            background = _background_level(values[:: -(-len(values) // 2**18)])
            offset[channel] = nearest_zero[channel] if background is None else background

    if not offset.any() and (gains == 1).all():
        return with_image_units(batch, scale_only=True)
    units = Units(
        scale=float(np.max(np.maximum(high - offset, offset - low) / gains)),
        offset=offset if len(offset) > 1 else offset.item(),
        gains=gains if (gains != 1).any() else 1.0,
    )
    return replace(batch, units=units)


def clip_outliers(images: Array) -> Array:
    """Clip each planar image far outside its own usual range, which affects only hot pixels."""
    limits = [_outlier_limits([image.reshape(len(image), -1)]) for image in images]
    below, above = np.swapaxes(limits, 0, 1)[..., None, None]
    return np.clip(images, below, above)


def warn_of_other_units(ratio: float) -> None:
    """Warn if X is far larger or smaller than the data of ``fit``; ``ratio`` compares them."""
    if ratio > 20 or 0 < ratio < 1 / 50:
        warn(
            f"X is about {ratio:.3g} times the size of the data seen in fit, so the fitted "
            "penalties and range do not suit it. Give both in the same units.",
            InputWarning,
        )


def _survey(batch: Batch) -> list[Array]:
    """Return some of the images, each as ``(channels, pixels)`` in the user's units."""
    count = int(np.clip(_SURVEYED_VALUES // math.prod(batch.shapes[0]), 8, 1000))
    chosen = np.unique(np.linspace(0, len(batch) - 1, count).astype(int))
    channels = planar_shape(batch.shapes[0])[0]
    rows = (batch.rows(slice(i, i + 1)).reshape(-1, channels).T for i in chosen)
    return [row[:, :: -(-row.size // _SURVEYED_VALUES)] for row in rows]


def _outlier_limits(images: list[Array]) -> tuple[Array, Array]:
    """Return, for each channel, the values below and above which a pixel is an outlier."""
    ends = []
    for image in images:  # An image's few most extreme pixels may be hot, in every image alike.
        skipped = min(image.shape[1] // 400, 20)
        ends.append(
            np.partition(image, [skipped, -1 - skipped], axis=1)[:, [skipped, -1 - skipped]]
        )
    # A few whole images may also be far too bright or dark.
    lows, highs = np.transpose(ends, (2, 0, 1))
    low = np.quantile(lows, 0.1, 0, method="higher")
    high = np.quantile(highs, 0.9, 0, method="lower")
    if len(images) < 5:
        low, high = lows.min(axis=0), highs.max(axis=0)
    reach = np.where(high > low, _OUTLIER_DISTANCE * (high - low), np.inf)
    low, high = low - reach, high + reach
    # Bright points that most images have, each in different places, are the subject of the images.
    outliers = [
        np.flatnonzero((image < low[:, None]) | (image > high[:, None])) for image in images
    ]
    places = np.concatenate(outliers)
    are_common = sum(map(np.any, outliers)) > max(len(images) / 3, 1)
    are_scattered = 2 * len(set(places)) > min(len(places), 40)
    if are_common and are_scattered:
        return low - np.inf, high + np.inf
    return low, high


def _background_level(images: Array) -> float | None:
    """Return the value that a quarter of the pixels nearly share, if there is one."""
    values = np.sort(images, axis=None)
    quarter = max(len(values) // 4, 1)
    widths = values[quarter - 1 :] - values[: len(values) - quarter + 1]
    start = int(widths.argmin())
    if widths[start] > 0.02 * (values[-1] - values[0]):
        return None
    return float(values[start + quarter // 2])
