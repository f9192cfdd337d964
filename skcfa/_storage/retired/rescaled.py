"""A fitted recovery, for images that are like its own but for a gain and an offset."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.protocol import Recovery
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_NO_OFFSET = 0.02  # Of the span: what is this near to none is taken for none.


def _level_and_span(images: Array, background: bool) -> tuple[Array, Array]:
    """Return each image's commonest value and its signed reach, or its mean and deviation."""
    values = np.sort(images.reshape(len(images), -1), axis=1)
    if not background:
        return values.mean(axis=1), 4 * values.std(axis=1)
    quarter = max(values.shape[1] // 4, 1)
    start = (values[:, quarter - 1 :] - values[:, : values.shape[1] - quarter + 1]).argmin(axis=1)
    level = values[np.arange(len(values)), start + quarter // 2]
    low, high = np.quantile(values, [0.005, 0.995], axis=1) - level
    return level, np.where(high >= -low, high, low)


@dataclass(frozen=True)
class Typical:
    """The level and the span of a training image."""

    level: float
    span: float
    background: bool  # Whether the level is one that many pixels share.


@dataclass(frozen=True)
class Rescaled:
    """A ``rough`` recovery tells each image's gain and offset. Only given ``bounds`` hold."""

    recovery: Recovery
    typical: Typical
    rough: Callable[[Array, Sensor], Solution]
    bounds: ValueRange

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        typical, images = self.typical, self.rough(data, sensor).images
        ranges = [ValueRange()]
        if typical.background:  # Unbounded first, so that a wrong offset can show.
            above = typical.span > 0
            ranges.append(
                ValueRange(low=typical.level) if above else ValueRange(high=typical.level)
            )
        for bounds in ranges:
            level, span = _level_and_span(images, typical.background)
            gain = np.where(np.abs(span) > 1e-9, span / typical.span, 1).astype(np.float32)[:, None]
            offset = (level[:, None] - gain * typical.level).astype(np.float32)
            offset *= np.abs(offset) > _NO_OFFSET * np.abs(span[:, None])
            moved = (data - offset * sensor.flat_response()) / gain
            images = self.recovery.with_bounds(bounds)(moved, sensor).images
            images = images * gain[..., None, None] + offset[..., None, None]
        return Solution.of(self.bounds.project(images))
