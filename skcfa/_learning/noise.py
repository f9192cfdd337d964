"""Finding the level of noise in measurements, and fitting a prior to a level that is known."""

from bisect import bisect
from functools import cache, partial

import numpy as np

from skcfa._learning.prior import CLEAN_LOSS, VARIANCES, WORTHWHILE, Trial, brief, with_weights
from skcfa._solvers.problems import Recovery

_BOUNDS = (0.25, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.5, 2.0, 3.0)


def _implied(trial: Trial, recovery: Recovery, variance: float) -> float:
    """Return the standard deviation that the prior's weight ``variance`` stands for.

    A good estimate misses new measurements by e² = σ² + its own error, and those that it was
    fitted to by r = e·σ²/e². So σ² = r·e.
    """
    solution = trial.run(brief(with_weights(recovery, variance=variance)))
    unseen = np.sqrt(np.mean(trial.errors(solution.images) ** 2, axis=1))
    power = np.mean(variance * solution.pressure * unseen)
    return float(np.sqrt(power) * np.mean(trial.sensor.gain))


def estimate_noise(trial: Trial, recovery: Recovery) -> float:
    """Return the most noise that a trial on held-out measurements is consistent with.

    Noise far below the model's own error changes no prediction, so it can only be bounded.
    """
    assert recovery.prior is not None
    floor = trial.score(brief(recovery)) - WORTHWHILE
    rungs = [variance for variance in VARIANCES[1:] if variance >= recovery.prior.variance]

    def too_much(variance: float) -> bool:
        return trial.score(brief(with_weights(recovery, variance=variance))) < floor

    return _implied(trial, recovery, rungs[bisect(rungs, False, lo=1, key=too_much) - 1])


def assume_noise(trial: Trial, recovery: Recovery, level: float) -> Recovery:
    """Return the recovery that allows for noise of the standard deviation ``level``."""
    rungs, level_of = VARIANCES[1:], cache(partial(_implied, trial, recovery))
    above = bisect(rungs, level, hi=len(rungs) - 1, key=level_of)
    # Between rungs, and below the lowest, the level goes about as the root of the weight.
    implied = max(level_of(rungs[above]), level)
    return with_weights(recovery, variance=rungs[above] * (level / implied) ** 2)


def allow_for_noise(trial: Trial, recovery: Recovery) -> Recovery:
    """Give a recovery tuned without noise the tightest noise bound that costs it little."""
    exact = trial.run(brief(recovery))
    typical, floor = float(np.median(exact.pressure)), trial.judge(exact.images) - CLEAN_LOSS
    bounded = [with_weights(recovery, noise_bound=typical * b) for b in _BOUNDS if typical > 0]
    tightest = bisect(bounded, False, key=lambda one: trial.score(brief(one)) >= floor)
    return bounded[tightest] if tightest < len(bounded) else recovery
