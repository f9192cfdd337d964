"""A map of the error, found by simulating the recovery where the truth is known.

The recovered image is shifted, measured and recovered again. It is also shrunk and rotated, which
moves its detail to frequencies that the sensing missed. It has less detail than the real scene, so
these errors are too small. They are scaled up by the ratio of the two recoveries' errors in held-
out measurements.
"""

import numpy as np
from scipy import ndimage

from skcfa._noise.held_out import HeldOut
from skcfa._noise.model import NoiseModel
from skcfa._recovery.solution import Solver
from skcfa._runtime.geometry import blur, image_mean
from skcfa._runtime.types import Array
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor

_SHRINK = 1.2
_MOVES = (0.1, 1.5), (-0.1, -1.5)  # Each is a rotation in radians, and a shift in pixels.
_BLUR = 1.5  # The smoothing of the squared errors, in pixels.
_FLOOR = 0.1  # The share of their mean that is added everywhere.
# Where noise hides the held-out error, the ratio of the two squared errors is taken to be this.
_USUAL_RATIO = 2.0
_HIDDEN = 0.3  # The share of the noise's variance below which a squared error is hidden.


def _move(image: Array, turn: float, shift: float, back: bool = False) -> Array:
    """Shrink, turn and shift one image's planes about their middle, or undo that."""
    wide = np.array(image.shape[1:]) > 1
    cos, sin = np.cos(turn * wide.all()), np.sin(turn * wide.all())
    matrix = np.eye(3)
    matrix[:2, :2] = np.array([[cos, -sin], [sin, cos]]) * _SHRINK**wide
    middle = (np.array(image.shape[1:]) - 1) / 2
    matrix[:2, 2] = middle - matrix[:2, :2] @ middle + shift * wide
    warp = np.linalg.inv(matrix) if back else matrix
    order = 1 if back else 3
    return np.array([ndimage.affine_transform(x, warp, order=order, mode="reflect") for x in image])


def _held_out_error(solve: Solver, data: Array, sensor: Sensor, noise: NoiseModel) -> Array:
    """Solve without some measurements, and return the error in predicting those."""
    held = HeldOut(data, sensor, just_enough=True)
    return held.error(solve(held.data, held.sensor, noise).images)


def _one_map(
    solve: Solver, data: Array, sensor: Sensor, noise: NoiseModel, image: Array, report: Array
) -> Array:
    """Return ``error_map`` for one ``image`` and its ``report``."""
    level = float(np.nan_to_num(report["noise"]))
    noise = NoiseModel(np.array([level]), noise.weights)
    sigma = level / np.mean(sensor.gain)
    truths = np.array([_move(image, turn, shift) for turn, shift in _MOVES])
    simulated = sensor.forward(truths)
    simulated += sensor.keep(sigma * np.random.RandomState(0).standard_normal(simulated.shape))
    again = solve(simulated, sensor, noise)
    real_error = report["error"]
    simulated_error = again.error
    if np.isnan(real_error):  # This solver holds no measurements out by itself.
        real_error = _held_out_error(solve, data, sensor, noise)
        simulated_error = _held_out_error(solve, simulated, sensor, noise)

    pairs = zip(again.images - truths, _MOVES, strict=True)
    moved_back = [_move(errors**2, turn, shift, back=True) for errors, (turn, shift) in pairs]
    squares = np.mean(moved_back, axis=0, keepdims=True)
    large, small = (max(float(np.mean(e**2)) - sigma**2, 0) for e in (real_error, simulated_error))
    hidden = _HIDDEN * sigma**2 + 1e-12
    ratio = (large + _USUAL_RATIO * hidden) / (small + hidden)
    return np.asarray(np.sqrt(ratio * (blur(squares, _BLUR) + _FLOOR * image_mean(squares))))


def error_map(
    solve: Solver, data: Array, sensor: Sensor, noise: NoiseModel, *, images: Array, reports: Array
) -> Array:
    """Return the standard deviation of the error at each pixel.

    ``images`` are what ``solve(data, sensor, noise)`` recovered, and ``reports`` describe them.
    """
    parts = zip(each_image(data, sensor), images, reports, strict=True)
    return np.concatenate(
        [_one_map(solve, row, own, noise, image, report) for (row, own), image, report in parts]
    )
