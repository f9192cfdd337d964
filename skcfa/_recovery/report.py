"""What a recovery assumed and found about each image, and how the user is told."""

from enum import IntFlag

import numpy as np

from skcfa._runtime.types import Array
from skcfa._runtime.warn import warn
from skcfa.exceptions import RecoveryWarning
from skcfa.sensing._dispatch import Sensing, likely_faults

#: ``noise`` and ``offset`` are in the user's measurements of our images, and ``error``, that of
#: held-out readings, is in the sensor's. What a recovery does not measure is NaN.
_REPORT = np.dtype(
    [("flags", int), ("prior", "U18"), *((n, float) for n in ("noise", "offset", "error", "snr"))]
)


class Flags(IntFlag):
    """A flag for each cause."""

    OUT_OF_RANGE = 1
    OUTLIERS = 2
    DIVERGED = 4
    UNSEEN_MEAN = 8
    UNPREDICTED = 16


_CAUSES = {
    Flags.OUT_OF_RANGE: "differ in brightness from the images of fit, and lie far outside their "
    "range, so a prior that assumes less was used. Give both in the same units",
    Flags.OUTLIERS: "have a few outliers (spikes, or faulty detectors) that the others do not "
    "predict, which were left out. If there should be none, check {faults}",
    Flags.DIVERGED: "made the solver diverge, so total variation was used. Check the sensing",
    Flags.UNSEEN_MEAN: "have a mean that the sensing does not measure, so it is arbitrary. Add "
    "a pattern that is all ones, or set value_range",
    Flags.UNPREDICTED: "do not predict the readings that were held out, so the picture may be of "
    "nothing. Unless the readings are too few or mostly noise, check {faults}",
}


def blank_reports(n: int) -> Array:
    """Return a record for each of n images, with nothing found."""
    return np.array([(0, "", np.nan, 0.0, np.nan, np.nan)] * n, _REPORT)


def warn_of(reports: Array, sensing: Sensing | None) -> None:
    """Give one warning, with a count for each cause."""
    flags_found = reports["flags"]
    counts = {cause: np.count_nonzero(flags_found & flag) for flag, cause in _CAUSES.items()}
    found = [
        f"{count} of {len(flags_found)} images {cause}." for cause, count in counts.items() if count
    ]
    if found:
        warn(" ".join(found).format(faults=likely_faults(sensing)), RecoveryWarning)
