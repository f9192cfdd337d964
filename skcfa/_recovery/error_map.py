"""A map of the error, found by making it again where the truth is known.

The estimate is moved, measured and recovered. It is also shrunk and turned, which carries its
detail to frequencies that the sensing missed. It is plainer than the scene all the same, so its
error is smaller, by the factor by which its held-out measurements are better predicted.
"""

import numpy as np
from scipy import ndimage

from skcfa._recovery.held_out import HeldOut
from skcfa._recovery.protocol import Solver
from skcfa._runtime.geometry import blur, image_mean
from skcfa._runtime.types import Array
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor

_SHRINK = 1.2
_MOVES = (0.1, 1.5), (-0.1, -1.5)  # A turn in radians, and a shift in pixels.
_BLUR, _FLOOR = 1.5, 0.1  # Of the squared error: in pixels, and as a share of its mean.
# Where noise hides the held-out error, the ratio of the two squared errors is taken to be this.
_USUAL_RATIO, _DOUBT = 2.0, 0.3


def _move(image: Array, turn: float, shift: float, back: bool = False) -> Array:
    """Shrink, turn and shift one image's planes about their middle, or undo that."""
    wide = np.array(image.shape[1:]) > 1
    cos, sin = np.cos(turn * wide.all()), np.sin(turn * wide.all())
    matrix = np.eye(3)
    matrix[:2, :2] = np.array([[cos, -sin], [sin, cos]]) * _SHRINK**wide
    middle = (np.array(image.shape[1:]) - 1) / 2
    matrix[:2, 2] = middle - matrix[:2, :2] @ middle + shift * wide
    warp, order = (np.linalg.inv(matrix), 1) if back else (matrix, 3)
    return np.array([ndimage.affine_transform(x, warp, order=order, mode="reflect") for x in image])


def _held_error(recovery: Solver, data: Array, sensor: Sensor) -> Array:
    held = HeldOut(data, sensor, just_enough=True)
    return held.error(recovery(held.data, held.sensor).images)


def _deviation(recovery: Solver, image: Array, report: Array, data: Array, sensor: Sensor) -> Array:
    level = float(np.nan_to_num(report["noise"]))
    recovery, noise = recovery.with_noise(level) or recovery, level / np.mean(sensor.gain)
    truths = np.array([_move(image[0], *move) for move in _MOVES])
    measurements = sensor.forward(truths)
    measurements += sensor.keep(
        noise * np.random.RandomState(0).standard_normal(measurements.shape)
    )
    again = recovery(measurements, sensor)
    real, made = report["error"], again.errors[:, 0]
    if np.isnan(real):  # This recovery holds no measurements out by itself.
        real, made = (_held_error(recovery, y, sensor) for y in (data, measurements))
    pairs = zip(again.images - truths, _MOVES, strict=True)
    squares = np.mean([_move(e**2, *move, back=True) for e, move in pairs], axis=0, keepdims=True)
    large, small = (max(float(np.mean(e**2)) - noise**2, 0) for e in (real, made))
    doubt = _DOUBT * noise**2 + 1e-12
    ratio = (large + _USUAL_RATIO * doubt) / (small + doubt)
    return np.asarray(np.sqrt(ratio * (blur(squares, _BLUR) + _FLOOR * image_mean(squares))))


def deviations(
    recovery: Solver, images: Array, reports: Array, data: Array, sensor: Sensor
) -> Array:
    """Return the standard deviation of the error at each pixel of recovered images."""
    return np.concatenate(
        [
            _deviation(recovery, images[i : i + 1], reports[i], *one)
            for i, one in enumerate(each_image(data, sensor))
        ]
    )
