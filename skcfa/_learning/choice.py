"""Choosing the prior: each candidate recovers some held-out data, and the best is kept."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from skcfa._learning.trial import Trial
from skcfa._model.denoising import DenoiserRecovery
from skcfa._solvers.admm import Solution

_BLENDS = np.linspace(0, 1, 11)


class Outcome(NamedTuple):
    """A recovery, and what it made of a trial."""

    recovery: DenoiserRecovery
    solution: Solution


def attempt(recovery: DenoiserRecovery, trial: Trial) -> Outcome:
    """Run a recovery, and give it the share of its Gaussian's estimate that does best."""
    solution = trial.run(recovery := replace(recovery, blend=0.0))
    if recovery.gaussian is None:
        return Outcome(recovery, solution)
    first = recovery.gaussian.estimate(trial.data, trial.sensor)
    mixes = (replace(recovery, blend=float(blend)) for blend in _BLENDS)
    outcomes = (Outcome(mix, mix.blended(solution, first, trial.sensor)) for mix in mixes)
    return max(outcomes, key=lambda outcome: trial.judge(outcome.solution.images))


def choose(outcomes: Iterable[Outcome], trial: Trial) -> Outcome:
    """Return the best. A tie goes to the later, and a matter of chance to the earlier."""

    def better(old: Outcome, new: Outcome) -> Outcome:
        return new if trial.prefers(new.solution.images, old.solution.images) else old

    return reduce(better, outcomes)
