"""Training the unrolled solver: its first weights, its backward pass, and the descent."""

import math
from typing import Any, NamedTuple

import numpy as np

from skcfa._convolution.gram import Spectrum
from skcfa._convolution.operator import Convolution, blur_cells
from skcfa._convolution.simd import LANES
from skcfa._geometry import blur, row_dot
from skcfa._learning.adam import Adam
from skcfa._parallel import Workers
from skcfa._solvers.split import Prior
from skcfa._solvers.unrolled import CELL_BITS, Network, as_cells, by_position, correct, unroll
from skcfa._typing import Array, Shape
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
    "pull": 0.072,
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


def first_network(filters: Array, shape: Shape, prior: Prior) -> Network:
    """Return weights that make a plain, accelerated proximal-gradient method."""
    convolution = Convolution(filters, (shape[0], min(shape[1], 32), 32), padded=True)
    lanes = convolution.groups * LANES
    step = 1.5 / Spectrum(convolution).gram.max()
    fall = np.geomspace(1, 0.2, ITERATIONS)
    layer = {
        "analysis": filters,
        "synthesis": filters,
        "step": np.log(step),
        "threshold": np.full(lanes, np.log(0.15 * step)),
        "activity": np.full(lanes, np.log(4**CELL_BITS * 0.3 * step)),
        "gate": -np.eye(lanes),
        "primal": [0.3, -0.3, 0.3, 0.05, 0, 0],
        "dual": [1, 0.3, -0.3, 0],
        "pull": np.log(0.1),
        "softness": np.log(prior.softness),
    }
    network = {name: np.array([value] * ITERATIONS, filters.dtype) for name, value in layer.items()}
    network["threshold"] += np.log(fall)[:, None]
    network["pull"] += np.log(fall)
    return network


def _backward(
    network: Network, prior: Prior, sensor: Sensor, tape: list[dict[str, Any]], by_image: Array
) -> Network:
    """Return a loss's gradient in the weights. ``by_name`` is its gradient in ``name``."""
    gradient = {name: np.zeros_like(values) for name, values in network.items()}
    by_dual = by_synthesis = by_moved = by_correction = np.zeros_like(by_image)
    by_codes = tape[0]["analysis"].zeros(len(by_image))
    by_cells = tape[0]["analysis"].zeros(len(by_image), CELL_BITS)
    for t, saved in reversed(list(enumerate(tape))):
        layer = {name: values[t] for name, values in network.items()}
        gradient["dual"][t] = [np.vdot(by_dual, driver) for driver in saved["drivers"]]
        by_left, by_dual, by_change, by_step = (weight * by_dual for weight in layer["dual"])
        by_step += by_moved
        by_image, by_previous = by_image + by_left + by_step, -by_step

        by_free = by_image - correct(sensor.forward(by_image + by_correction), prior, sensor)
        free = saved["free"]
        by_free *= (free > prior.low) & (free < prior.high)
        if prior.pull:
            # Rounding leaves a pixel that the pull has caught a hair away from the background.
            offset = free - prior.background
            by_free *= np.abs(offset) > 4 * np.finfo(free.dtype).eps * abs(prior.background)
            by_log_pull = -by_free * np.sign(offset) * saved["pull"]
            gradient["pull"][t] = by_log_pull.sum()
            gradient["softness"][t] = np.vdot(by_log_pull, 1 - saved["nearness"])
            by_distance = -by_log_pull * saved["nearness"] * np.exp(-layer["softness"])
            side = np.sign(saved["previous"] - prior.background)
            by_previous += blur(by_distance, prior.spread) * side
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

        by_log, saturated = by_position(by_limits) * saved["thresholds"], saved["saturated"]
        gradient["threshold"][t] = by_log.sum(axis=(0, 1))
        gradient["gate"][t] = np.tensordot(saturated, by_log, ((0, 1), (0, 1)))
        by_saturated = (by_log @ layer["gate"].T) * (1 - saturated)
        gradient["activity"][t] = -np.sum(by_saturated * saturated, axis=(0, 1))
        by_activity = by_saturated * (1 - saturated) * np.exp(-layer["activity"])
        by_cells = blur_cells(as_cells(by_activity, by_cells.shape))
    return gradient


def squared_errors(network: Network, prior: Prior, sensor: Sensor, examples: Examples) -> Array:
    """Return each example's mean squared error."""
    errors = unroll(network, prior, examples.data, sensor, examples.start) - examples.truth
    return np.asarray(row_dot(errors, errors)[:, 0] / errors[0].size)


def loss_gradient(
    network: Network, prior: Prior, sensor: Sensor, examples: Examples, floor: float
) -> Network:
    """Return the gradient of the sum, over the examples, of ``log(mean squared error + floor)``."""
    tape: list[dict[str, Any]] = []
    images = unroll(network, prior, examples.data, sensor, examples.start, tape)
    errors = images - examples.truth
    weights = 2 / (row_dot(errors, errors) + floor * errors[0].size)
    by_image = errors * weights[..., None, None] * ((images > prior.low) & (images < prior.high))
    return _backward(network, prior, sensor, tape, by_image)


def train(
    network: Network,
    prior: Prior,
    sensor: Sensor,
    examples: Examples,
    held_out: Examples,
    steps: int,
    workers: Workers,
    rng: Any,
) -> Network:
    """Descend for at most ``steps``, and return the weights that did best on ``held_out``."""
    count = int(np.clip(PIXELS_PER_STEP // (_PARTS * math.prod(sensor.shape[1:])), 1, 32))
    rate = _FILTER_RATE / math.sqrt(network["analysis"][0, 0, 0].size)
    adam = Adam({**_RATES, "analysis": rate, "synthesis": rate}, steps)

    def judge() -> Array:
        batches = workers.split(len(held_out.truth), count)
        return workers.gather(
            squared_errors, batches, lambda batch: (network, prior, sensor, held_out.take(batch))
        )

    errors = judge()
    best, best_errors, waited, usual = network, errors, 0, np.inf
    with workers.bar("Training the unrolled solver", steps, "step") as bar:
        for done in range(1, steps + 1):
            # Without a floor, the images that are nearly exact would own the gradient.
            floor = _EXACT + 0.5 * float(errors.mean())
            parts = [
                examples.take(i) for i in rng.randint(len(examples.truth), size=(_PARTS, count))
            ]
            calls = [(network, prior, sensor, part, floor) for part in parts]
            found = list(workers.map(loss_gradient, calls, tuple))
            gradient = {name: np.sum([part[name] for part in found], axis=0) for name in network}
            size = math.sqrt(sum(float(np.vdot(g, g)) for g in gradient.values()))
            if 0 < size < np.inf:
                # One wild batch must not undo the rest.
                kept = min(size, 2 * usual)
                usual = kept if done == 1 else 0.9 * usual + 0.1 * kept
                network = adam.step(network, {k: g * (kept / size) for k, g in gradient.items()})
            bar.update()
            if done % max(steps // _CHECKS, 10) == 0 or done == steps:
                errors, waited = judge(), waited + 1
                if np.log((errors + floor) / (best_errors + floor)).mean() < 0:
                    best, best_errors, waited = network, errors, 0
                bar.set_postfix(held_out=f"{-10 * np.log10(errors + _EXACT).mean():.2f} dB")
                if waited == _PATIENCE:
                    break
    return best
