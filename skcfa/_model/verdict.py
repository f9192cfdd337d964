"""What the checks did to an image, and how the user is told."""

import warnings
from enum import IntFlag

import numpy as np

from skcfa._runtime.types import Array


class Verdict(IntFlag):
    """A flag for each cause."""

    RESCALED = 1
    REPLACED = 2
    SPIKES = 4
    DIVERGED = 8
    UNSEEN_MEAN = 16
    DEFERRED = 32  # It awaits its contest, which the user never sees.


_CAUSES = {
    Verdict.RESCALED: "differ in brightness, offset or range from the images of fit, and were "
    "rescaled to suit its prior. Give both in the same units, or fit on images like these",
    Verdict.REPLACED: "are unlike the images of fit: its prior failed to predict their "
    "measurements, so one that assumes less was used. Fit on images like these to do better",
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
