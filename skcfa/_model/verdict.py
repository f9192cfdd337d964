"""What the checks did to an image, and how the user is told."""

import warnings
from enum import IntFlag

import numpy as np

from skcfa._runtime.types import Array


class Verdict(IntFlag):
    """A flag for each cause."""

    REPLACED = 1
    SPIKES = 2
    DIVERGED = 4
    UNSEEN_MEAN = 8


_CAUSES = {
    Verdict.REPLACED: "differ in brightness, range or kind from the images of fit, so a prior that "
    "assumes less was used. Give both in the same units, or fit on images like these",
    Verdict.SPIKES: "have a few wild readings (spikes), which were left out",
    Verdict.DIVERGED: "made the solver diverge, so total variation was used. Check the sensing",
    Verdict.UNSEEN_MEAN: "have a mean that the sensing does not measure, so it is arbitrary. Add "
    "a pattern that is all ones, or set value_range",
}


def warn_of(verdicts: Array) -> None:
    """Give one warning, with a count for each cause."""
    counts = {cause: np.count_nonzero(verdicts & flag) for flag, cause in _CAUSES.items()}
    found = [
        f"{count} of {len(verdicts)} images {cause}." for cause, count in counts.items() if count
    ]
    if found:
        warnings.warn(" ".join(found), stacklevel=3)
