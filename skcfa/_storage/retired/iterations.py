"""A fixed, small number of iterations, each with filters and step sizes of its own.

With z the codes, s their synthesis, x the estimate and u the image that drives the codes::

    z = soft(z + Wᵀu, thresholds that follow the nearby codes);   s = T z
    v = x + a learned mix of the last moves, drawn to the background and clipped to the range
    x = v + Aᵀ (A Aᵀ)⁻¹ (y - A v)
    u = a learned mix of what s leaves unexplained, and of the last moves
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage

from skcfa._kernels.convolution import Convolution
from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint
from skcfa.sensing._sensor import Sensor

#: Plain arrays, with one entry per iteration: filters for ``analysis`` and ``synthesis``; the logs
#: of the ``step``, ``threshold``, ``activity`` scale, ``background`` weight and ``softness``; the
#: ``gate`` from activity to thresholds; and the weights of the ``primal`` and ``dual`` mixes.
Iterations: TypeAlias = dict[str, Array]

CELL_BITS = 2


def blur_cells(cells: Array) -> Array:
    """Spread each cell's value over its eight neighbours."""
    for axis in (2, 3):
        cells = ndimage.correlate1d(cells, [0.25, 0.5, 0.25], axis, mode="constant")
    return cells


class Constants(NamedTuple):
    """What training leaves alone: the range, the background, and the ridge that noise needs."""

    low: float | Array = -np.inf
    high: float | Array = np.inf
    has_background: bool = False
    level: float = 0.0
    blur: float = 0.6
    shift: float = 0.0


def by_position(convolution: Convolution, cells: Array) -> Array:
    """Turn cells into ``(n, positions, filters)``."""
    return (
        convolution.unpack(cells).reshape(len(cells), -1, cells[0, 0, ..., 0].size).swapaxes(1, 2)
    )


def as_cells(convolution: Convolution, rows: Array, shape: tuple[int, ...]) -> Array:
    """Undo ``by_position``."""
    layout = (len(rows), *convolution.filters.shape[:2], *shape[2:4])
    return convolution.pack(rows.swapaxes(1, 2).reshape(layout))


def _mix(weights: Array, images: list[Array]) -> Array:
    total = weights[0] * images[0]
    for weight, image in zip(weights[1:], images[1:], strict=True):
        total += weight * image
    return np.asarray(total)


def choose_mean(start: Array, fixed: Constants) -> Array:
    """Return what the codes are added to. It is smooth, so that they see the image's own detail."""
    return np.full_like(start, fixed.level) if fixed.has_background else blur(start, 2.0)


def correct(missed: Array, fixed: Constants, sensor: Sensor) -> Array:
    """Return the least change of the images that explains what was missed."""
    return sensor.adjoint(sensor.solve(missed, fixed.shift))


def unroll(
    iterations: Iterations,
    fixed: Constants,
    data: Array,
    sensor: Sensor,
    start: Array,
) -> Array:
    """Return the images."""
    mean = choose_mean(start, fixed)
    image, dual = start, start - mean
    synthesis = moved = correction = np.zeros_like(start)
    codes = None
    for t in range(len(iterations["step"])):
        checkpoint()
        layer = {name: values[t] for name, values in iterations.items()}
        analysis = Convolution(layer["analysis"] * np.exp(layer["step"]), sensor.shape)
        synthesizer = Convolution(layer["synthesis"], sensor.shape)
        if codes is None:
            codes = analysis.zeros(len(start))

        cells = blur_cells(analysis.activity(codes, CELL_BITS))
        activity = by_position(analysis, cells) * np.exp(-layer["activity"])
        saturated = activity / (1 + activity)
        thresholds = np.exp(layer["threshold"] + saturated @ layer["gate"])
        limits = as_cells(analysis, thresholds, cells.shape)
        new = analysis.shrink(codes, dual, limits, CELL_BITS, synthesis=synthesizer)

        change = new - synthesis
        primal = [change, image - mean - synthesis, moved, start - image, correction, dual]
        free = image + _mix(layer["primal"], primal)
        if fixed.has_background:
            distance = blur(np.abs(image - fixed.level), fixed.blur)
            nearness = 1 / (1 + distance * np.exp(-layer["softness"]))
            limit = np.exp(layer["background"]) * nearness
            free -= np.maximum(np.minimum(free - fixed.level, limit), -limit)
        bounded = np.clip(free, fixed.low, fixed.high)
        correction = correct(data - sensor.forward(bounded), fixed, sensor)
        previous, image = image, bounded + correction
        moved, synthesis = image - previous, new
        drivers = [image - mean - synthesis, dual, change, moved]
        dual = _mix(layer["dual"], drivers)
    return np.asarray(np.clip(image, fixed.low, fixed.high))
