"""Finding the level of noise in measurements, and fitting a prior to a level that is known."""

from bisect import bisect
from dataclasses import replace
from functools import cache, partial

import numpy as np

from skcfa._learning.search import CLEAN_LOSS, VARIANCES, WORTHWHILE, brief
from skcfa._learning.trial import Trial
from skcfa._model.adaptive import AdaptiveRecovery
from skcfa._noise.gaussian import GaussianNoise
from skcfa._noise.proportional import ProportionalNoise

_BOUNDS = (0.25, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.5, 2.0, 3.0)


def _with_noise(recovery: AdaptiveRecovery, **fields: float) -> AdaptiveRecovery:
    return replace(recovery, noise=GaussianNoise(**fields))


def _implied(trial: Trial, recovery: AdaptiveRecovery, variance: float) -> float:
    """Return the standard deviation that the prior's weight ``variance`` stands for.

    A good estimate misses new measurements by e² = σ² + its own error, and those that it was
    fitted to by r = e·σ²/e². So σ² = r·e.
    """
    solution = trial.run(brief(_with_noise(recovery, variance=variance)))
    unseen = np.sqrt(np.mean(trial.errors(solution.images) ** 2, axis=1))
    power = np.mean(variance * solution.dual_norm * unseen)
    return float(np.sqrt(power) * np.mean(trial.sensor.gain))


def estimate_noise(trial: Trial, recovery: AdaptiveRecovery) -> float:
    """Return the most noise that a trial on held-out measurements is consistent with.

    Noise far below the model's own error changes no prediction, so it can only be bounded.
    """
    assert isinstance(recovery.noise, GaussianNoise)
    floor = trial.score(brief(recovery)) - WORTHWHILE
    rungs = [variance for variance in VARIANCES[1:] if variance >= recovery.noise.variance]

    def too_much(variance: float) -> bool:
        return trial.score(brief(_with_noise(recovery, variance=variance))) < floor

    return _implied(trial, recovery, rungs[bisect(rungs, False, lo=1, key=too_much) - 1])


def assume_noise(trial: Trial, recovery: AdaptiveRecovery, level: float) -> AdaptiveRecovery:
    """Return the recovery that allows for noise of the standard deviation ``level``."""
    rungs, level_of = VARIANCES[1:], cache(partial(_implied, trial, recovery))
    above = bisect(rungs, level, hi=len(rungs) - 1, key=level_of)
    # Between rungs, and below the lowest, the level goes about as the root of the weight.
    implied = max(level_of(rungs[above]), level)
    return _with_noise(recovery, variance=rungs[above] * (level / implied) ** 2)


def allow_for_noise(trial: Trial, recovery: AdaptiveRecovery) -> AdaptiveRecovery:
    """Give a recovery tuned without noise the tightest noise bound that costs it little."""
    exact = trial.run(brief(recovery))
    typical, floor = float(np.median(exact.dual_norm)), trial.judge(exact.images) - CLEAN_LOSS
    bounded = [_with_noise(recovery, dual_bound=typical * b) for b in _BOUNDS if typical > 0]
    tightest = bisect(bounded, False, key=lambda one: trial.score(brief(one)) >= floor)
    return bounded[tightest] if tightest < len(bounded) else recovery


def follow_noise(quieter: Trial, recovery: AdaptiveRecovery, pivot: float) -> AdaptiveRecovery:
    """Let a recovery that was tuned at the level ``pivot`` follow each image's own noise."""
    laws = [ProportionalNoise(recovery.noise_weight, None, pivot, e) for e in (0.0, 0.5, 1.0)]
    recoveries = [replace(recovery, noise=law, blend=0.0) for law in laws]
    return max(recoveries, key=lambda one: quieter.score(brief(one)))
