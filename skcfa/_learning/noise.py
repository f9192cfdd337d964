"""Finding the level of noise in measurements, and fitting a prior to a level that is known."""

from bisect import bisect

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
    rungs = VARIANCES[1:]
    above = bisect(rungs, level, hi=len(rungs) - 1, key=lambda v: _implied(trial, recovery, v))
    # Between rungs, and below the lowest, the level goes about as the root of the weight.
    implied = max(_implied(trial, recovery, rungs[above]), level)
    return with_weights(recovery, variance=rungs[above] * (level / implied) ** 2)


def allow_for_noise(trial: Trial, recovery: Recovery) -> Recovery:
    """Give a recovery tuned without noise the tightest noise bound that costs it little."""
    exact = trial.run(brief(recovery))
    typical, floor = float(np.median(exact.pressure)), trial.judge(exact.images) - CLEAN_LOSS
    best, low, high = recovery, 0, len(_BOUNDS)
    while low < high and typical > 0:
        middle = (low + high) // 2
        bounded = with_weights(recovery, noise_bound=typical * _BOUNDS[middle])
        if trial.score(brief(bounded)) >= floor:
            best, high = bounded, middle
        else:
            low = middle + 1
    return best
