"""Choosing the units from robust statistics, so that neither a pedestal nor a hot pixel matters."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning

_SURVEYED_VALUES = 2**22
_OUTLYING = 3.0  # Spans of the usual values, beyond them.
_PEDESTAL = 0.1  # Spans between the values and zero.
_WEAK = 0.2  # A channel's span, over the strongest's.


def _survey(samples: Samples) -> list[Array]:
    """Return some of the images, each as ``(channels, pixels)`` in the user's units."""
    count = int(np.clip(_SURVEYED_VALUES // math.prod(samples.shapes[0]), 8, 1000))
    chosen = np.unique(np.linspace(0, len(samples) - 1, count).astype(int))
    channels = planar_shape(samples.shapes[0])[0]
    rows = (samples.rows(slice(i, i + 1)).reshape(-1, channels).T for i in chosen)
    return [row[:, :: -(-row.size // _SURVEYED_VALUES)] for row in rows]


def _outlier_limits(images: list[Array]) -> tuple[Array, Array]:
    """Return, by channel, the values past which one is an outlier."""
    ends = []
    for image in images:  # An image's few most extreme pixels may be hot, in every image alike.
        skipped = min(image.shape[1] // 400, 20)
        ends.append(
            np.partition(image, [skipped, -1 - skipped], axis=1)[:, [skipped, -1 - skipped]]
        )
    # And a few whole images may be bursts.
    lows, highs = np.transpose(ends, (2, 0, 1))
    low = np.quantile(lows, 0.1, 0, method="higher")
    high = np.quantile(highs, 0.9, 0, method="lower")
    if len(images) < 5:
        low, high = lows.min(axis=0), highs.max(axis=0)
    reach = np.where(high > low, _OUTLYING * (high - low), np.inf)
    low, high = low - reach, high + reach
    # Lone bright points that most images have, each in other places, are what the images are of.
    outliers = [
        np.flatnonzero((image < low[:, None]) | (image > high[:, None])) for image in images
    ]
    places = np.concatenate(outliers)
    if sum(map(np.any, outliers)) > max(len(images) / 3, 1) and 2 * len(set(places)) > min(
        len(places), 40
    ):
        return low - np.inf, high + np.inf
    return low, high


def choose_units(samples: Samples, can_scale_apart: Callable[[Array], bool]) -> Samples:
    """Return the samples with their units, and with the range of the values that are not outliers.

    Images that reach nearly to zero keep their zero, and channels of a like size share one scale.
    """
    images = _survey(samples)
    (below, above), pixels = _outlier_limits(images), np.concatenate(images, axis=1)
    inliers = (pixels >= below[:, None]) & (pixels <= above[:, None])
    low = pixels.min(axis=1, where=inliers, initial=np.inf)[:, None, None]
    high = pixels.max(axis=1, where=inliers, initial=-np.inf)[:, None, None]
    if not inliers.all() or samples.low < below.min() or samples.high > above.max():
        warn(
            f"A few values of X lie far outside the others' range, {low.min():g} to "
            f"{high.max():g}. They are cut off at that range for learning.",
            InputWarning,
        )
        samples = replace(samples, low=float(low.min()), high=float(high.max()), limits=(low, high))
    spans, offset, gains = high - low, np.zeros_like(low), np.ones_like(low)
    gaps = np.clip(0, low, high)  # From zero to each channel's values.
    weak = (spans < _WEAK * spans.max()) & (spans > 0)
    if weak.any() and can_scale_apart(relative := np.where(weak, spans / spans.max(), 1)):
        gains = relative
    if np.all(np.abs(gaps) > _PEDESTAL * spans * (spans > 0)) or np.any(
        np.abs(gaps) > 2 * spans.max() * gains
    ):
        for c, values in enumerate(np.clip(pixels, low[:, 0], high[:, 0])):
            background = find_background(values[:: -(-len(values) // 2**18)])
            offset[c] = gaps[c] if background is None else background
    if not spans.any():
        offset[:] = 0
    if not offset.any() and (gains == 1).all():
        return replace(samples, units=Units(samples.peak or 1.0))
    scale = float(np.max(np.maximum(high - offset, offset - low) / gains))
    units = Units(
        scale, offset if len(offset) > 1 else offset.item(), gains if (gains != 1).any() else 1.0
    )
    return replace(samples, units=units)


def find_background(images: Array) -> float | None:
    """Return the value that a good part of the pixels share, if there is one."""
    values = np.sort(images, axis=None)
    quarter = max(len(values) // 4, 1)
    widths = values[quarter - 1 :] - values[: len(values) - quarter + 1]
    start = int(widths.argmin())
    if widths[start] > 0.02 * (values[-1] - values[0]):
        return None
    return float(values[start + quarter // 2])


def channel_medians(images: Array) -> Array:
    """Return about each channel's median in ``(..., h, w)``, without NaN, or 0 if all are."""
    values = images.reshape(*images.shape[:-2], -1)
    values = np.sort(values[..., :: values.shape[-1] // 2**13 | 1], axis=-1)  # NaN comes last.
    middle = np.sum(~np.isnan(values), axis=-1, keepdims=True) // 2
    return np.expand_dims(np.nan_to_num(np.take_along_axis(values, middle, -1)), -1)


def fill_gaps(images: Array) -> Array:
    """Return ``(..., h, w)`` with no NaN: a row is interpolated, and an empty one is its neighbour.

    A plane that is all NaN becomes zeros.
    """
    if not (gaps := np.isnan(images)).any():
        return images
    filled, (h, w) = images.copy(order="C"), images.shape[-2:]
    rows, gaps = filled.reshape(-1, w), gaps.reshape(-1, w).copy()
    every = np.arange(len(rows))
    # With its ends held at the nearest values, no row runs on into the next.
    rows[:, 0], rows[:, -1] = rows[every, gaps.argmin(1)], rows[every, -1 - gaps[:, ::-1].argmin(1)]
    gaps[:, [0, -1]] = False
    if len(wanted := np.flatnonzero(gaps)):
        ends = np.flatnonzero(gaps.ravel()[1:] != gaps.ravel()[:-1])
        ends[1::2] += 1
        rows.ravel()[wanted] = np.interp(wanted, ends, rows.ravel()[ends])
    for plane in filled.reshape(-1, h, w):
        known = np.flatnonzero(~np.isnan(plane[:, 0]))
        if 0 < len(known) < h:
            plane[:] = plane[
                known[np.interp(range(h), known, range(len(known))).round().astype(int)]
            ]
        elif not len(known):
            plane[:] = 0
    return filled
