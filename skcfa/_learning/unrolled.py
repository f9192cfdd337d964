"""Training the unrolled solver: its first weights, its backward pass, and the descent."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import RandomState

from skcfa._convolution.gram import Spectrum
from skcfa._convolution.operator import Convolution, blur_cells
from skcfa._learning.adam import Adam
from skcfa._runtime.geometry import blur, row_dot
from skcfa._runtime.types import Array, Shape
from skcfa._runtime.workers import Workers
from skcfa._solvers.unrolled import (
    CELL_BITS,
    Constants,
    Iterations,
    as_cells,
    by_position,
    correct,
    unroll,
)
from skcfa.sensing._sensor import Sensor

ITERATIONS = 14
#: The pixels in one gradient step. They are cut into ``_PARTS``, whatever the number of cores.
PIXELS_PER_STEP = 18_000
_PARTS = 2
_CHECKS = 25
_PATIENCE = 8
_EXACT = 3e-6  # A mean squared error below this is not worth working for.
_RATES = {
    "step": 0.024,
    "threshold": 0.072,
    "activity": 0.048,
    "gate": 0.024,
    "primal": 0.012,
    "dual": 0.012,
    "background": 0.072,
    "softness": 0.072,
}
_FILTER_RATE = 0.045


class Examples(NamedTuple):
    """Clean images, their measurements, and the first estimates that those give."""

    truth: Array
    data: Array
    start: Array

    def take(self, index: slice | Array) -> "Examples":
        """Return some of them."""
        return Examples(*(part[index] for part in self))


def first_iterations(filters: Array, shape: Shape, softness: float) -> Iterations:
    """Return weights that make a plain, accelerated proximal-gradient method."""
    convolution = Convolution(filters, (shape[0], min(shape[1], 32), 32), padded=True)
    maps = math.prod(filters.shape[:2])
    step = 1.5 / Spectrum(convolution).gram.max()
    fall = np.geomspace(1, 0.2, ITERATIONS)
    layer = {
        "analysis": filters,
        "synthesis": filters,
        "step": np.log(step),
        "threshold": np.full(maps, np.log(0.15 * step)),
        "activity": np.full(maps, np.log(4**CELL_BITS * 0.3 * step)),
        "gate": -np.eye(maps),
        "primal": [0.3, -0.3, 0.3, 0.05, 0, 0],
        "dual": [1, 0.3, -0.3, 0],
        "background": np.log(0.1),
        "softness": np.log(softness),
    }
    iterations = {
        name: np.array([value] * ITERATIONS, filters.dtype) for name, value in layer.items()
    }
    iterations["threshold"] += np.log(fall)[:, None]
    iterations["background"] += np.log(fall)
    return iterations


def _backward(
    iterations: Iterations,
    fixed: Constants,
    sensor: Sensor,
    tape: list[dict[str, Any]],
    by_image: Array,
) -> Iterations:
    """Return a loss's gradient in the weights. ``by_name`` is its gradient in ``name``."""
    gradient = {name: np.zeros_like(values) for name, values in iterations.items()}
    by_dual = by_synthesis = by_moved = by_correction = np.zeros_like(by_image)
    by_codes = tape[0]["analysis"].zeros(len(by_image))
    by_cells = tape[0]["analysis"].zeros(len(by_image), CELL_BITS)
    for t, saved in reversed(list(enumerate(tape))):
        layer = {name: values[t] for name, values in iterations.items()}
        gradient["dual"][t] = [np.vdot(by_dual, driver) for driver in saved["drivers"]]
        by_left, by_dual, by_change, by_step = (weight * by_dual for weight in layer["dual"])
        by_step += by_moved
        by_image, by_previous = by_image + by_left + by_step, -by_step

        by_free = by_image - correct(sensor.forward(by_image + by_correction), fixed, sensor)
        free = saved["free"]
        by_free *= (free > fixed.low) & (free < fixed.high)
        if fixed.has_background:
            # Rounding leaves a pixel that the background has caught a hair away from it.
            offset = free - fixed.level
            by_free *= np.abs(offset) > 4 * np.finfo(free.dtype).eps * abs(fixed.level)
            by_log_limit = -by_free * np.sign(offset) * saved["limit"]
            gradient["background"][t] = by_log_limit.sum()
            gradient["softness"][t] = np.vdot(by_log_limit, 1 - saved["nearness"])
            by_distance = -by_log_limit * saved["nearness"] * np.exp(-layer["softness"])
            side = np.sign(saved["previous"] - fixed.level)
            by_previous += blur(by_distance, fixed.blur) * side
        gradient["primal"][t] = [np.vdot(by_free, term) for term in saved["primal"]]
        terms = [weight * by_free for weight in layer["primal"]]
        by_change += terms[0]
        by_new = by_synthesis - by_left + by_change
        by_image = by_previous + by_free + terms[1] - terms[3]
        by_synthesis, by_moved, by_correction = -by_change - terms[1], terms[2], terms[4]

        analysis, synthesis, codes = saved["analysis"], saved["synthesis"], saved["codes"]
        gradient["synthesis"][t] = synthesis.correlate(codes, by_new)
        by_limits = synthesis.shrink_backward(by_codes, codes, by_new, by_cells, CELL_BITS)
        by_filters = analysis.correlate(by_codes, saved["primal"][5])
        gradient["analysis"][t] = by_filters * np.exp(layer["step"])
        gradient["step"][t] = np.vdot(by_filters, analysis.filters)
        by_dual += terms[5] + analysis.synthesize(by_codes)

        by_log, saturated = (
            by_position(analysis, by_limits) * saved["thresholds"],
            saved["saturated"],
        )
        gradient["threshold"][t] = by_log.sum(axis=(0, 1))
        gradient["gate"][t] = np.tensordot(saturated, by_log, ((0, 1), (0, 1)))
        by_saturated = (by_log @ layer["gate"].T) * (1 - saturated)
        gradient["activity"][t] = -np.sum(by_saturated * saturated, axis=(0, 1))
        by_activity = by_saturated * (1 - saturated) * np.exp(-layer["activity"])
        by_cells = blur_cells(as_cells(analysis, by_activity, by_cells.shape))
    return gradient


def squared_errors(
    iterations: Iterations, fixed: Constants, sensor: Sensor, examples: Examples
) -> Array:
    """Return each example's mean squared error."""
    errors = unroll(iterations, fixed, examples.data, sensor, examples.start) - examples.truth
    return np.asarray(row_dot(errors, errors)[:, 0] / errors[0].size)


def loss_gradient(
    iterations: Iterations, fixed: Constants, sensor: Sensor, examples: Examples, floor: float
) -> Iterations:
    """Return the gradient of the sum, over the examples, of ``log(mean squared error + floor)``."""
    tape: list[dict[str, Any]] = []
    images = unroll(iterations, fixed, examples.data, sensor, examples.start, tape)
    errors = images - examples.truth
    weights = 2 / (row_dot(errors, errors) + floor * errors[0].size)
    by_image = errors * weights[..., None, None] * ((images > fixed.low) & (images < fixed.high))
    return _backward(iterations, fixed, sensor, tape, by_image)


def train(
    iterations: Iterations,
    fixed: Constants,
    sensor: Sensor,
    examples: Examples,
    held_out: Examples,
    steps: int,
    workers: Workers,
    rng: RandomState,
) -> Iterations:
    """Descend for at most ``steps``, and return the weights that did best on ``held_out``."""
    count = int(np.clip(PIXELS_PER_STEP // (_PARTS * math.prod(sensor.shape[1:])), 1, 32))
    rate = _FILTER_RATE / math.sqrt(iterations["analysis"][0, 0, 0].size)
    adam = Adam({**_RATES, "analysis": rate, "synthesis": rate}, steps)

    def judge() -> Array:
        batches = workers.split(len(held_out.truth), count)
        return workers.gather(
            squared_errors, batches, lambda batch: (iterations, fixed, sensor, held_out.take(batch))
        )

    errors = judge()
    best, best_errors, waited, usual = iterations, errors, 0, np.inf
    with workers.bar("Training the unrolled solver", steps, "step") as advance:
        for done in range(1, steps + 1):
            # Without a floor, the images that are nearly exact would own the gradient.
            floor = _EXACT + 0.5 * float(errors.mean())
            parts = [
                examples.take(i) for i in rng.randint(len(examples.truth), size=(_PARTS, count))
            ]
            calls = [(iterations, fixed, sensor, part, floor) for part in parts]
            found = list(workers.map(loss_gradient, calls, tuple))
            gradient = {name: np.sum([part[name] for part in found], axis=0) for name in iterations}
            size = math.sqrt(sum(float(np.vdot(g, g)) for g in gradient.values()))
            if 0 < size < np.inf:
                # One wild batch must not undo the rest.
                kept = min(size, 2 * usual)
                usual = kept if done == 1 else 0.9 * usual + 0.1 * kept
                iterations = adam.step(
                    iterations, {k: g * (kept / size) for k, g in gradient.items()}
                )
            advance(1)
            if done % max(steps // _CHECKS, 10) == 0 or done == steps:
                errors, waited = judge(), waited + 1
                if np.log((errors + floor) / (best_errors + floor)).mean() < 0:
                    best, best_errors, waited = iterations, errors, 0
                if waited == _PATIENCE:
                    break
    return best
