"""What a recovery assumed and found about each image, and how the user is told."""

import math
from enum import IntFlag

import numpy as np

from skcfa._noise.held_out import FEWEST_HELD_OUT
from skcfa._noise.level import blind_noise
from skcfa._noise.model import DataTerm, NoiseModel
from skcfa._recovery.solution import Solution
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._runtime.warn import name_samples, warn
from skcfa.exceptions import RecoveryWarning
from skcfa.sensing._base import Sensing
from skcfa.sensing._sensor import without_mean

#: The report on one image. What a solver does not measure is NaN.
_REPORT = np.dtype(
    [
        ("flags", int),
        ("prior", "U18"),
        # The noise level and the offset, in the user's measurements of images in our units.
        ("noise", float),
        ("offset", float),
        # ``Solution.error``.
        ("error", float),
        # The measurements' power over the error in predicting them, in dB.
        ("snr", float),
        # How far the unpredicted share of their variance lies above ``_UNPREDICTED``.
        ("z_score", float),
    ]
)
_UNPREDICTED = 0.5  # The share of the measurements' variance that may go unpredicted.
_SCATTER = 2.2  # The standard deviation of that share by chance, times √M.
_SURPRISE = 3.0  # The z-score at which a single image gets a warning.
_CONTRADICTION = 4.0  # The weight of the part of the measurements that no image could explain.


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


def diverged(reports: Array) -> Array:
    """Tell for which images the solver diverged."""
    return np.asarray(reports["flags"] & Flags.DIVERGED > 0)


def report_on(
    solution: Solution, term: DataTerm, *, name: str, noise: NoiseModel, span: float
) -> Array:
    """Return the reports on the solution of a data term.

    ``name`` is the prior's, ``noise`` is what the solver was told, and ``span`` is as in
    ``recover_batch``.
    """
    data = term.data
    sensor = term.sensor
    error = solution.error[:, 0]
    sigma = solution.sigma[:, 0]
    reports = blank_reports(len(data))
    reports["prior"] = name
    reports["error"] = error
    reports["noise"] = sigma * np.mean(sensor.gain)
    reports["offset"] = term.offset(solution.images)

    sees_mean = np.sum(term.all_sensor.flat_response() ** 2) >= 1e-4 * math.prod(sensor.shape)
    reports["flags"] = Flags.DIVERGED * solution.diverged
    reports["flags"] |= Flags.OUTLIERS * bool(len(term.fault.indices))
    reports["flags"] |= Flags.UNSEEN_MEAN * bool(np.isinf(span) and not sees_mean)

    power = row_dot(data, data)[:, 0].astype(np.float64)
    varied = without_mean(data, sensor)
    variation = row_dot(varied, varied)[:, 0] + 1e-6 * power + 1e-9
    unpredicted = solution.squared_errors.sum(axis=1, dtype=np.float64)
    # So few held-out measurements cannot show that an image is worse than a flat one.
    are_few = np.count_nonzero(solution.squared_errors, axis=1) < FEWEST_HELD_OUT
    unpredicted = np.where(are_few, np.minimum(unpredicted, variation), unpredicted)
    reports["snr"] = 10 * np.log10((power + 1e-30) / (unpredicted + 1e-10 * power + 1e-30))

    contradiction = np.fmax(blind_noise(data, sensor)[:, 0] ** 2 - error**2, 0)
    stated_variance = 0.0 if noise.level is None else sigma**2
    count = sensor.n_measurements
    unpredicted += count * (_CONTRADICTION * contradiction - stated_variance)
    reports["z_score"] = (unpredicted / variation - _UNPREDICTED) * np.sqrt(count) / _SCATTER
    return reports


def _unpredicted(z_scores: Array) -> Array:
    """Tell which images predict their measurements little better than a flat image would.

    The k-th highest of n z-scores must exceed what chance gives the highest of n / k, as in
    Benjamini and Hochberg's rule. A large batch then raises no more false alarms than one image
    does, and a fault that is common to many is still seen.
    """
    n = len(z_scores)
    ordered = -np.sort(-z_scores)
    past = ordered > np.sqrt(_SURPRISE**2 + 2 * np.log(n / np.arange(1, n + 1)))
    return np.asarray(z_scores >= ordered[past].min(initial=np.inf))


def warn_of_reports(reports: Array, sensing: Sensing) -> None:
    """Give one warning that lists each cause, with the images that it applies to."""
    flags = reports["flags"] | Flags.UNPREDICTED * _unpredicted(reports["z_score"])
    found = []
    for flag, cause in _CAUSES.items():
        some = np.flatnonzero(flags & flag)
        if len(some):
            found.append(f"{len(some)} of {len(flags)} images {cause} ({name_samples(some)}).")
    if found:
        warn(" ".join(found).format(faults=sensing.likely_mistakes()), RecoveryWarning)
