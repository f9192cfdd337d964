"""A fixed, small number of iterations, each with filters and step sizes of its own.

With z the codes, s their synthesis, x the estimate and u the image that drives the codes::

    z = soft(z + Wᵀu, thresholds that follow the nearby codes);   s = T z
    v = x + a learned mix of the last moves, drawn to the background and clipped to the range
    x = v + Aᵀ (A Aᵀ)⁻¹ (y - A v)
    u = a learned mix of what s leaves unexplained, and of the last moves

``_learning.unrolled`` holds the backward pass, which mirrors ``unroll`` line by line.
"""

from typing import Any, TypeAlias

import numpy as np

from skcfa._convolution.operator import Convolution, blur_cells
from skcfa._geometry import blur
from skcfa._parallel import checkpoint
from skcfa._solvers.split import Prior
from skcfa._typing import Array
from skcfa.sensing._sensor import Sensor

#: Plain arrays, with one entry per iteration: filters for ``analysis`` and ``synthesis``; the logs
#: of the ``step``, ``threshold``, ``activity`` scale, ``pull`` and ``softness``; the ``gate`` from
#: activity to thresholds; and the weights of the ``primal`` and ``dual`` mixes.
Network: TypeAlias = dict[str, Array]

CELL_BITS = 2


def by_position(cells: Array) -> Array:
    """Turn cells into ``(n, positions, filters)``."""
    return np.moveaxis(cells, 1, 3).reshape(len(cells), cells.shape[2] * cells.shape[3], -1)


def as_cells(rows: Array, shape: tuple[int, ...]) -> Array:
    """Undo ``by_position``."""
    n, groups, down, across, lanes = shape
    return np.ascontiguousarray(np.moveaxis(rows.reshape(n, down, across, groups, lanes), 3, 1))


def _mix(weights: Array, images: list[Array]) -> Array:
    total = weights[0] * images[0]
    for weight, image in zip(weights[1:], images[1:], strict=True):
        total += weight * image
    return np.asarray(total)


def choose_centre(start: Array, prior: Prior) -> Array:
    """Return what the codes are added to. It is smooth, so that they see the image's own detail."""
    return np.full_like(start, prior.background) if prior.pull else blur(start, 2.0)


def correct(missed: Array, prior: Prior, sensor: Sensor) -> Array:
    """Return the least change of the images that explains what was missed."""
    return sensor.adjoint(sensor.solve(missed, prior.variance / prior.freedom))


def unroll(
    network: Network,
    prior: Prior,
    data: Array,
    sensor: Sensor,
    start: Array,
    tape: list[dict[str, Any]] | None = None,
) -> Array:
    """Return the images; a ``tape`` gets what the backward pass needs of each iteration."""
    centre = choose_centre(start, prior)
    image, dual = start, start - centre
    synthesis = moved = correction = np.zeros_like(start)
    codes = None
    for t in range(len(network["step"])):
        checkpoint()
        layer = {name: values[t] for name, values in network.items()}
        analysis = Convolution(layer["analysis"] * np.exp(layer["step"]), sensor.shape)
        synthesizer = Convolution(layer["synthesis"], sensor.shape)
        if codes is None:
            codes = analysis.zeros(len(start))
        elif tape is not None:
            codes = analysis.copy(codes)

        cells = blur_cells(analysis.activity(codes, CELL_BITS))
        activity = by_position(cells) * np.exp(-layer["activity"])
        saturated = activity / (1 + activity)
        thresholds = np.exp(layer["threshold"] + saturated @ layer["gate"])
        limits = as_cells(thresholds, cells.shape)
        new = analysis.shrink(codes, dual, limits, CELL_BITS, synthesis=synthesizer)

        change = new - synthesis
        primal = [change, image - centre - synthesis, moved, start - image, correction, dual]
        free = image + _mix(layer["primal"], primal)
        pull = nearness = None
        if prior.pull:
            distance = blur(np.abs(image - prior.background), prior.spread)
            nearness = 1 / (1 + distance * np.exp(-layer["softness"]))
            pull = np.exp(layer["pull"]) * nearness
            free -= np.maximum(np.minimum(free - prior.background, pull), -pull)
        bounded = np.clip(free, prior.low, prior.high)
        correction = correct(data - sensor.forward(bounded), prior, sensor)
        previous, image = image, bounded + correction
        moved, synthesis = image - previous, new
        drivers = [image - centre - synthesis, dual, change, moved]
        if tape is not None:
            tape.append(
                {
                    "analysis": analysis,
                    "synthesis": synthesizer,
                    "codes": codes,
                    "saturated": saturated,
                    "thresholds": thresholds,
                    "previous": previous,
                    "primal": primal,
                    "pull": pull,
                    "nearness": nearness,
                    "free": free,
                    "drivers": drivers,
                }
            )
        dual = _mix(layer["dual"], drivers)
    return np.asarray(np.clip(image, prior.low, prior.high))
