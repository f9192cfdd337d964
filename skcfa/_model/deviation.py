"""A map of the error, found by making it again where the truth is known.

The estimate is moved, measured and recovered. It is plainer than the scene, so its error is
smaller, by the factor by which its held-out readings are better predicted.
"""

import numpy as np
from scipy import ndimage

from skcfa._model.recovery import Recovery
from skcfa._runtime.geometry import blur, image_mean
from skcfa._runtime.types import Array
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor
from skcfa.sensing._subsets import HeldOut

_MOVES = (3, -2), (-2, 3)
_BLUR, _FLOOR = 2.0, 0.1
_USUAL_RATIO = 2.0
_DOUBT = 0.3


def _move(images: Array, down: int, across: int) -> Array:
    return np.asarray(ndimage.shift(images, (0, 0, down, across), order=0, mode="reflect"))


def _held_error(recovery: Recovery, data: Array, sensor: Sensor) -> Array:
    held = HeldOut(data, sensor)
    return held.error(recovery(held.data, held.sensor).images)


def _deviation(
    recovery: Recovery, image: Array, report: Array, data: Array, sensor: Sensor
) -> Array:
    level = float(np.nan_to_num(report["noise"]))
    recovery, noise = recovery.with_noise(level) or recovery, level / np.mean(sensor.gain)
    truths = np.concatenate([_move(image, *move) for move in _MOVES])
    readings = sensor.forward(truths)
    readings += sensor.keep(noise * np.random.RandomState(0).standard_normal(readings.shape))
    again = recovery(readings, sensor)
    real, made = report["error"], again.errors[:, 0]
    if np.isnan(real):  # This recovery holds no readings out by itself.
        real, made = (_held_error(recovery, y, sensor) for y in (data, readings))
    pairs = zip(again.images - truths, _MOVES, strict=True)
    squares = np.mean([_move(error[None], -a, -b) ** 2 for error, (a, b) in pairs], axis=0)
    large, small = (max(float(np.mean(e**2)) - noise**2, 0) for e in (real, made))
    doubt = _DOUBT * noise**2 + 1e-12
    ratio = (large + _USUAL_RATIO * doubt) / (small + doubt)
    return np.asarray(np.sqrt(ratio * (blur(squares, _BLUR) + _FLOOR * image_mean(squares))))


def deviations(
    recovery: Recovery, images: Array, reports: Array, data: Array, sensor: Sensor
) -> Array:
    """Return the standard deviation of the error at each pixel of recovered images."""
    return np.concatenate(
        [
            _deviation(recovery, images[i : i + 1], reports[i], *one)
            for i, one in enumerate(each_image(data, sensor))
        ]
    )
