"""Choosing the prior: each candidate recovers some held-out data, and the best is kept."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._model.validation import ValidationSet
from skcfa._recovery.plug_and_play import DenoiserRecovery

_BLENDS = np.linspace(0, 1, 11)


class Candidate(NamedTuple):
    """A recovery, and what it made of a validation set."""

    recovery: DenoiserRecovery
    solution: Solution


def evaluate(recovery: DenoiserRecovery, validation: ValidationSet) -> Candidate:
    """Run a recovery, and give it the share of its Gaussian's estimate that does best."""
    solution = validation.run(recovery := replace(recovery, blend=0.0))
    if recovery.gaussian is None:
        return Candidate(recovery, solution)
    first = recovery.gaussian.estimate(validation.data, validation.sensor)
    mixes = (replace(recovery, blend=float(blend)) for blend in _BLENDS)
    candidates = (Candidate(mix, mix.blended(solution, first, validation.sensor)) for mix in mixes)
    return max(candidates, key=lambda candidate: validation.score(candidate.solution.images))


def choose(candidates: Iterable[Candidate], validation: ValidationSet) -> Candidate:
    """Return the best. A tie goes to the later, and a matter of chance to the earlier."""

    def better(old: Candidate, new: Candidate) -> Candidate:
        return new if validation.prefers(new.solution.images, old.solution.images) else old

    return reduce(better, candidates)
