"""What a recovery assumed and found about each image, and how the user is told."""

from enum import IntFlag

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._recovery.held_out import FEWEST
from skcfa._recovery.noise import blind_noise
from skcfa._recovery.plain import VariationRecovery
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._runtime.warn import name_samples, warn
from skcfa.exceptions import RecoveryWarning
from skcfa.sensing._dispatch import Sensing, likely_faults
from skcfa.sensing._sensor import Sensor, without_mean

#: ``noise`` and ``offset`` are in the user's measurements of our images, and ``error``, that of
#: held-out ones, is in the sensor's. ``doubt`` is in standard deviations of chance, past the share
#: that may go unpredicted. What a recovery does not measure is NaN.
_FIGURES = "noise", "offset", "error", "snr", "doubt"
_REPORT = np.dtype([("flags", int), ("prior", "U18"), *((name, float) for name in _FIGURES)])
# The share of the variation that may go unpredicted, and the deviation of that among M, times √M.
_UNPREDICTED, _SCATTER = 0.5, 2.2
_SURPRISE = 3.0  # Standard deviations, for one image.
_CONTRADICTION = 4.0  # The weight of measurements that no image could give, beyond their noise.


class Flags(IntFlag):
    """A flag for each cause."""

    OUT_OF_RANGE = 1
    OUTLIERS = 2
    DIVERGED = 4
    UNSEEN_MEAN = 8
    UNPREDICTED = 16
    LAST_RESORT = 32


_CAUSES = {
    Flags.OUT_OF_RANGE: "differ in brightness from the images of fit, and lie far outside their "
    "range, so a prior that assumes less was used. Give both in the same units",
    Flags.OUTLIERS: "have a few outliers (spikes, or faulty detectors) that the others do not "
    "predict, which were left out. If there should be none, check {faults}",
    Flags.LAST_RESORT: "made the solver diverge, so total variation was used. Check the sensing",
    Flags.UNSEEN_MEAN: "have a mean that the sensing does not measure, so it is arbitrary. Add "
    "a pattern that is all ones, or set value_range",
    Flags.UNPREDICTED: "do not predict the measurements that were held out, so the image may be of "
    "nothing. Unless the measurements are too few or mostly noise, check {faults}",
}


def blank_reports(n: int) -> Array:
    """Return a record for each of n images, with nothing found."""
    return np.array([(0, "", np.nan, 0.0, np.nan, np.nan, np.nan)] * n, _REPORT)


def report_on(solution: Solution, data: Array, sensor: Sensor, name: str, told: bool) -> Array:
    """Return the reports on a solution by the prior of a ``name``, which was ``told`` the noise."""
    reports, count = blank_reports(len(data)), sensor.n_measurements
    reports["prior"], reports["flags"] = name, Flags.DIVERGED * solution.diverged
    reports["flags"] |= Flags.LAST_RESORT * (name == VariationRecovery.name)
    (error, noise), missed = solution.errors.T, solution.misses.sum(axis=1, dtype=np.float64)
    reports["error"], reports["noise"] = error, noise * np.mean(sensor.gain)
    power, varied = row_dot(data, data)[:, 0].astype(np.float64), without_mean(data, sensor)
    variation = row_dot(varied, varied)[:, 0] + 1e-6 * power + 1e-9
    few = np.count_nonzero(solution.misses, axis=1) < FEWEST  # They cannot show more than that.
    missed = np.where(few, np.minimum(missed, variation), missed)
    reports["snr"] = 10 * np.log10((power + 1e-30) / (missed + 1e-10 * power + 1e-30))
    excess = np.fmax(blind_noise(data, sensor)[:, 0] ** 2 - error**2, 0)
    missed += count * (_CONTRADICTION * excess - told * noise**2)
    reports["doubt"] = (missed / variation - _UNPREDICTED) * np.sqrt(count) / _SCATTER
    return reports


def _unpredicted(doubts: Array) -> Array:
    """Tell which images predict their measurements little better than a flat one would.

    The k-th most doubtful of n must be past what chance gives the worst of n / k, as in Benjamini
    and Hochberg's rule. So a large batch raises no more false alarms, and a common fault is seen.
    """
    ordered, n = -np.sort(-doubts), len(doubts)
    past = ordered > np.sqrt(_SURPRISE**2 + 2 * np.log(n / np.arange(1, n + 1)))
    return np.asarray(doubts >= ordered[past].min(initial=np.inf))


def warn_of(reports: Array, sensing: Sensing | None) -> None:
    """Give one warning, with the images of each cause."""
    flags = reports["flags"] | Flags.UNPREDICTED * _unpredicted(reports["doubt"])
    found = [
        f"{len(some)} of {len(flags)} images {cause} ({name_samples(some)})."
        for flag, cause in _CAUSES.items()
        if len(some := np.flatnonzero(flags & flag))
    ]
    if found:
        warn(" ".join(found).format(faults=likely_faults(sensing)), RecoveryWarning)
