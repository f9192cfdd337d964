"""What a recovery assumed and found about each image, and how the user is told."""

import math
from enum import IntFlag

import numpy as np

from skcfa._noise.data_term import DataTerm
from skcfa._noise.held_out import FEWEST_HELD_OUT
from skcfa._noise.model import NoiseModel
from skcfa._noise.tiles import tiles_of
from skcfa._recovery.solution import Solution
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._runtime.warn import name_samples, warn
from skcfa.exceptions import RecoveryWarning
from skcfa.sensing._base import Sensing
from skcfa.sensing._coherence import magnifies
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
# Below either of these, too few measurements are the likeliest cause of a poor prediction.
_FEW_MEASUREMENTS = 64
_FEW_PER_PIXEL = 0.05


class Flags(IntFlag):
    """A flag for each cause."""

    OUT_OF_RANGE = 1
    OUTLIERS = 2
    DIVERGED = 4
    UNSEEN_MEAN = 8
    LAST_RESORT = 16
    # Why an image would fail to predict its measurements. These count only if it does.
    CONTRADICTED = 32
    TOO_FEW = 64
    NOISY = 128
    UNRELATED = 256


_IF_UNPREDICTED = Flags.CONTRADICTED | Flags.TOO_FEW | Flags.NOISY | Flags.UNRELATED


_CAUSES = {
    Flags.OUT_OF_RANGE: "differ in brightness from the images of fit, and lie far outside their "
    "range, so a prior that assumes less was used. Give both in the same units",
    Flags.OUTLIERS: "have a few outliers (spikes, or faulty detectors) that the others do not "
    "predict, which were left out",
    Flags.LAST_RESORT: "made the solver diverge, so total variation was used. Check the sensing",
    Flags.UNSEEN_MEAN: "have a mean that the sensing does not measure, so it is arbitrary. Add "
    "a pattern that is all ones, or set value_range",
    Flags.CONTRADICTED: "do not predict their measurements, which contradict one another, so the "
    "sensing is not as stated. Check {mistakes}",
    Flags.TOO_FEW: "do not predict the measurements that were held out, most likely because those "
    "are too few for such a scene. Take more, or fit a prior on images of its kind",
    Flags.NOISY: "do not predict most of what was held out, most likely because the measurements "
    "are mostly noise, or hold detail too fine for this sensing. Only their coarse shapes can be "
    "trusted. If the detector is quiet, check {mistakes}",
    Flags.UNRELATED: "do not predict any of the measurements that were held out. Unless those hold "
    "only noise, they are not of this sensing: check {mistakes}",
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
    reports = blank_reports(len(data))
    reports["prior"] = name
    reports["error"] = solution.error[:, 0]
    reports["noise"] = solution.sigma[:, 0] * np.mean(sensor.gain)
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

    reports["z_score"], causes = _judge_prediction(
        solution, term, unpredicted / variation, variation, is_stated=noise.levels is not None
    )
    reports["flags"] |= causes
    return reports


def _judge_prediction(
    solution: Solution, term: DataTerm, unpredicted: Array, variation: Array, *, is_stated: bool
) -> tuple[Array, Array]:
    """Return each image's ``z_score``, and the flag of the likeliest cause should that be high.

    ``unpredicted`` is the share of the data's ``variation``, their sum of squares about a flat
    image's, that the solution fails to predict. ``is_stated`` says that the user gave the noise.
    """
    sensor = term.sensor
    count = sensor.n_measurements
    scatter = _SCATTER / np.sqrt(count)
    is_related = 1 - unpredicted > _SURPRISE * scatter

    # Rows that see no pixel should hold no more than the noise that is in the others' errors.
    blind = term.data.take(sensor.blind_rows(), axis=1)
    unexplained = np.mean(blind**2, axis=1) if blind.shape[1] >= FEWEST_HELD_OUT else 0.0
    excess = np.fmax(unexplained - solution.error[:, 0] ** 2, 0)
    contradicted = _CONTRADICTION * count * excess / variation

    # Noise is no surprise if it was stated, or if it lies on a picture that is plainly there.
    is_pixels = bool(tiles_of(sensor)) and not magnifies(sensor)
    excused = (is_stated | (is_pixels & is_related)) * count * solution.sigma[:, 0] ** 2 / variation

    is_sparse = count < _FEW_MEASUREMENTS or sensor.csr < _FEW_PER_PIXEL
    causes = np.select(
        [contradicted > _UNPREDICTED / 2, np.full(len(variation), is_sparse), is_related],
        [Flags.CONTRADICTED, Flags.TOO_FEW, Flags.NOISY],
        Flags.UNRELATED,
    )
    return (unpredicted + contradicted - excused - _UNPREDICTED) / scatter, causes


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
    flags = reports["flags"] & ~(_IF_UNPREDICTED * ~_unpredicted(reports["z_score"]))
    found = []
    for flag, cause in _CAUSES.items():
        some = np.flatnonzero(flags & flag)
        if len(some):
            found.append(f"{len(some)} of {len(flags)} images {cause} ({name_samples(some)}).")
    if found:
        warn(" ".join(found).format(mistakes=sensing.likely_mistakes()), RecoveryWarning)
