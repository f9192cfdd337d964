"""Recovery by plug-and-play ADMM with a falling σ, for any sensing.

The method has no measure of its own error, so it holds some measurements out until its last
iterations. They choose the level of noise among those that the likelihood finds plausible, and
whether the image has a bound at zero.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from skcfa._noise.estimate import with_law
from skcfa._noise.held_out import FEWEST_HELD_OUT, HeldOut, improves, inconsistency
from skcfa._noise.interval import Interval, plausible_levels
from skcfa._noise.model import NoiseModel
from skcfa._priors.protocols import Denoiser
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.admm_iterations import Iterations, State, Trial, schedule_for
from skcfa._recovery.first_estimate import first_estimate
from skcfa._recovery.non_negativity import bound_wins, seems_non_negative
from skcfa._recovery.solution import Solution, has_diverged
from skcfa._runtime.geometry import image_std
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import flat_gain
from skcfa.sensing._sensor import Projection, Sensor

_DISTINCT = 0.2  # Two levels of noise are both tried if they differ by this share of the highest.
# The factor by which smooth errors of the sensing can exceed the held-out error.
_MOST_MISSED = 1.33


def _best_level(trial: Callable[[Array], Trial], interval: Interval) -> Trial:
    """Run trials at plausible levels of noise. A later one must predict clearly better."""
    best = trial(interval.first)

    def challenge(sigma: Array, is_wanted: Array | bool = True) -> Array:
        nonlocal best
        wins = is_wanted & (np.abs(sigma - best.solution.sigma) > _DISTINCT * interval.high)[:, 0]
        if wins.any():
            rival = trial(sigma)
            wins &= improves(rival.solution.squared_errors, best.solution.squared_errors)
            best = best.give_way(wins, rival)
        return np.asarray(wins)

    challenge(interval.high)
    has_fallen = challenge(interval.step_down(best.solution.sigma))
    challenge(interval.low, has_fallen)
    return best


def annealed_admm(
    data: Array,
    sensor: Sensor,
    noise: NoiseModel,
    *,
    denoiser: Denoiser,
    bounds: ValueRange = ValueRange(),
    zero: float | Array | None = None,
    prior_weight: tuple[float, float] = (1.0, 1.0),
    max_iter: int | None = None,
) -> Solution:
    """Recover images that share their sensing. The arguments are as in ``plug_and_play``."""
    schedule = schedule_for(sensor, max_iter)
    noise = with_law(noise, data, sensor)
    held = HeldOut(data, sensor, just_enough=True)
    interval = plausible_levels(noise, data, held)
    if noise.levels is None:
        interval = interval.below(held, first_estimate(held.data, held.sensor, interval.low))
    start = first_estimate(held.data, held.sensor, interval.provisional)
    interval = interval.below(held, start)
    # A start that predicts little, as a smooth one does of pure tones, is fainter than the image.
    std = np.maximum(image_std(start), held.error(start)[..., None, None] / flat_gain(sensor))
    variances = noise.pixel_variances(data, sensor)
    run = Iterations(data, sensor, noise, denoiser, schedule, prior_weight, std, variances)

    # First, iterate without the held-out measurements.
    state = State(start, start, 0 * start)
    project = Projection(held.sensor)
    for iteration in range(len(schedule.held) - schedule.trial):
        sigma = interval.provisional
        state = run.step(state, project, iteration, sigma, bounds)
        interval = interval.below(run.split(state.image, sigma), state.image)

    # Then let them choose each image's level of noise, and whether it has a bound at zero.
    if schedule.trial and len(held) >= FEWEST_HELD_OUT:
        best = _best_level(partial(run.trial, state, project, bounds=bounds), interval)
    else:
        best = run.trial(state, project, interval.provisional, bounds)
    sigma = best.solution.sigma
    is_bounded = seems_non_negative(best.solution, zero)
    if zero is not None and is_bounded.any():
        rival = run.trial(state, project, sigma, bounds.at_least(zero))
        is_bounded &= bound_wins(best.solution, rival.solution, zero)
        best = best.give_way(is_bounded, rival)
        bounds = bounds.at_least(np.where(is_bounded[:, None, None, None], zero, -np.inf))

    # Finish with all the measurements.
    state, trial = best
    if noise.levels is None and schedule.trial:
        residual = run.targets(trial.images, sigma) - sensor.forward(trial.images)
        missed = np.minimum(inconsistency(residual, sensor), _MOST_MISSED * trial.error)
        sigma = np.maximum(sigma, missed)
        # What exceeds any plausible noise does not follow the detector's law.
        share = np.minimum(interval.high / (sigma + 1e-15), 1)[..., None, None] ** 2
        run = replace(run, variances=1 + share * (variances - 1))
    images = run.finish(state, sigma, bounds)
    diverged = has_diverged(images, start)
    images[diverged] = bounds.project(start)[diverged]
    return trial._replace(images=images, diverged=diverged, sigma=sigma)
