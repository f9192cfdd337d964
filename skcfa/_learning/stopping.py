"""Choosing when a recovery stops, from the course of one run."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from skcfa._learning.search import affordable
from skcfa._learning.trial import Trial
from skcfa._model.adaptive import AdaptiveRecovery
from skcfa._model.coding import split_work
from skcfa._solvers.admm import CHECK_EVERY

_MOST_ITERATIONS = 100
_TOL_FACTORS = (1, 2, 4, 8, 16)


def stop_sooner(trial: Trial, recovery: AdaptiveRecovery) -> AdaptiveRecovery:
    """Return the recovery that does the least work, of those that are about as good as the best.

    From few measurements, the last iterations can even do harm: they sharpen a wrong guess.
    """
    coding, data, sensor = recovery.coding, trial.data, trial.sensor
    if not coding.tol or isinstance(coding.eta, tuple) or coding.max_iter <= 2 * CHECK_EVERY:
        return recovery
    watched, start = replace(recovery, max_iter=_MOST_ITERATIONS), trial.estimate(recovery.gaussian)
    batches = split_work(trial.workers, len(data), recovery.filters, sensor.shape)
    parts = trial.workers.map(
        watched.course, batches, lambda b: (data[b], sensor.take(b), start[b])
    )
    images, changes = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
    marks = np.array([trial.marks(some) for some in images])

    outcomes = {}
    for checks, factor in product(range(2, len(marks) + 1), _TOL_FACTORS):
        settled = changes[:checks] < coding.tol * factor
        settled[-1] = True
        stops = settled.argmax(axis=0)
        outcomes[checks, factor] = stops.mean(), marks[stops, np.arange(len(data))].mean()
    best = max(score for _, score in outcomes.values())
    floor = best - affordable(best)
    good = (rule for rule, (_, score) in outcomes.items() if score >= floor)
    checks, factor = min(good, key=lambda rule: outcomes[rule][0])
    limit = checks * CHECK_EVERY if checks < len(marks) else math.inf
    return replace(recovery, max_iter=limit, tol_factor=factor)
