"""What a recovery assumed and found about each image, and how the user is told."""

import warnings
from enum import IntFlag

import numpy as np

from skcfa._runtime.types import Array
from skcfa.sensing._dispatch import Sensing, likely_faults

#: ``noise`` and ``offset`` are in the user's measurements of our images, and ``error``, that of
#: held-out readings, is in the sensor's. What a recovery does not measure is NaN.
_REPORT = np.dtype(
    [("verdict", int), ("prior", "U16"), *((n, float) for n in ("noise", "offset", "error", "snr"))]
)


class Verdict(IntFlag):
    """A flag for each cause."""

    REPLACED = 1
    SPIKES = 2
    DIVERGED = 4
    UNSEEN_MEAN = 8
    UNPREDICTED = 16


_CAUSES = {
    Verdict.REPLACED: "differ in brightness, range or kind from the images of fit, so a prior that "
    "assumes less was used. Give both in the same units, or fit on images like these",
    Verdict.SPIKES: "have a few wild readings (spikes) that the others do not predict, which were "
    "left out. If none should be wild, check {faults}",
    Verdict.DIVERGED: "made the solver diverge, so total variation was used. Check the sensing",
    Verdict.UNSEEN_MEAN: "have a mean that the sensing does not measure, so it is arbitrary. Add "
    "a pattern that is all ones, or set value_range",
    Verdict.UNPREDICTED: "do not predict the readings that were held out, so the picture may be of "
    "nothing. Unless the readings are too few or mostly noise, check {faults}",
}


def blank_reports(n: int) -> Array:
    """Return a record for each of n images, with nothing found."""
    return np.array([(0, "", np.nan, 0.0, np.nan, np.nan)] * n, _REPORT)


def warn_of(reports: Array, sensing: Sensing | None) -> None:
    """Give one warning, with a count for each cause."""
    verdicts = reports["verdict"]
    counts = {cause: np.count_nonzero(verdicts & flag) for flag, cause in _CAUSES.items()}
    found = [
        f"{count} of {len(verdicts)} images {cause}." for cause, count in counts.items() if count
    ]
    if found:
        warnings.warn(" ".join(found).format(faults=likely_faults(sensing)), stacklevel=3)
