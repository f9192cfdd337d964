"""The one function that recovers a batch, for ``recover``, the estimators and the baselines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcfa._noise.held_out import HeldOut, improves
from skcfa._recovery.error_map import error_map
from skcfa._recovery.measurements import Measurements
from skcfa._recovery.report import blank_reports, diverged, report_on
from skcfa._recovery.solution import Solver
from skcfa._runtime.types import Array, Shape

_HANDICAP = 1.1  # A factor on the squared errors of a later candidate, which knows less.


class Recovered(NamedTuple):
    """The recovery of a batch, with a row for each image, in our units."""

    images: Array
    #: The standard deviation of each pixel's error, or zeros if that was not asked for.
    std: Array
    #: As ``blank_reports`` lays them out.
    reports: Array
    #: As in ``Solution``, in the units of the user's measurements.
    squared_errors: Array
    #: As in ``Solution``.
    codes: Array

    @classmethod
    def exact(cls, images: Array, n_values: int = 0) -> "Recovered":
        """Return images that have no error, with room for that in ``n_values`` measurements."""
        n = len(images)
        return cls(
            images,
            np.zeros_like(images),
            blank_reports(n),
            np.zeros((n, n_values)),
            np.empty((n, 0)),
        )


@dataclass(frozen=True)
class Candidate:
    """One way of recovering images."""

    solve: Solver
    #: What the report calls its prior.
    name: str = ""
    #: Given the best recovery so far, it marks the images to try this candidate on.
    is_needed: Callable[[Recovered], Array] = lambda best: np.ones(len(best.images), bool)
    #: Given the images that it recovered, it returns any ``Flags`` to report on them.
    flags: Callable[[Array], Array | int] = lambda images: 0


@np.errstate(over="ignore", invalid="ignore")  # What diverges is replaced.
def recover_batch(
    measurements: Measurements,
    candidates: Sequence[Candidate],
    *,
    check: bool = True,
    span: float = np.inf,
    return_std: bool = False,
) -> Recovered:
    """Recover images, and keep for each the candidate that predicts its measurements best.

    The first candidate runs on every image, with each plausible border. A later one runs only
    where it is needed, and wins only if its held-out errors are smaller by more than chance.

    Parameters
    ----------
    measurements : Measurements
        Those of images of one size.
    candidates : list of Candidate
        In order of preference.
    check : bool
        If false, run only the first candidate, on the measurements as they are, and report nothing.
    span : float
        The widest range that an image's pixels can have, in our units.
    return_std : bool
        Also estimate each pixel's error.
    """
    first, *later = candidates
    n_images = len(measurements)
    if not check:
        data, sensor = measurements.whiten()
        if measurements.hold_out:
            held = HeldOut(data, sensor)
            data, sensor = held.data, held.sensor
        noise = measurements.noise.in_units(measurements.units)
        solution = first.solve(data, sensor, noise)
        reports = blank_reports(n_images)
        std = np.zeros_like(solution.images)
        if return_std:
            std = error_map(
                first.solve, data, sensor, noise, images=solution.images, reports=reports
            )
        return Recovered(solution.images, std, reports, solution.squared_errors, solution.codes)

    shape = measurements.sensing.planar_shape
    best = _empty(n_images, shape, measurements.sensing.n_values)
    borders = measurements.borders()
    border_of = np.full(n_images, -1)  # The border that each image's best recovery assumed.

    def attempt(candidate: Candidate, border: int, marked: Array) -> None:
        """Try a candidate on the marked images, and keep its result where it wins."""
        index = np.flatnonzero(marked)
        if not len(index):
            return
        some = borders[border][0].take(index)
        new = _run(candidate, some, best.squared_errors.shape[1], span, return_std)
        new = new._replace(
            images=some.crop_to_frame(new.images, shape), std=some.crop_to_frame(new.std, shape)
        )
        new.reports["flags"] |= candidate.flags(new.images)
        is_better = improves(_HANDICAP * new.squared_errors, best.squared_errors[index])
        is_better |= diverged(best.reports[index])
        wins = (border_of[index] < 0) | (is_better & ~diverged(new.reports))
        for kept, values in zip(best, new, strict=True):
            kept[index[wins]] = values[wins]
        border_of[index[wins]] = border

    for border, (_, is_plausible) in enumerate(borders):
        attempt(first, border, is_plausible)
    for candidate in later:
        is_needed = candidate.is_needed(best)
        for border in range(len(borders)):
            attempt(candidate, border, is_needed & (border_of == border))
    return best


def _empty(n_images: int, shape: Shape, n_values: int) -> Recovered:
    return Recovered.exact(np.zeros((n_images, *shape), np.float32), n_values)


def _run(
    candidate: Candidate, measurements: Measurements, n_values: int, span: float, return_std: bool
) -> Recovered:
    """Run one candidate on each data term of some measurements, and report on the results."""
    data, sensor = measurements.whiten()
    found = _empty(len(data), sensor.shape, n_values)
    for term in measurements.data_terms(data, sensor, span):
        noise = measurements.estimate_noise(term.data, term.sensor, term.places)
        if measurements.hold_out:
            held = HeldOut(term.data, term.sensor, like=sensor)
            term = term._replace(data=held.data, sensor=held.sensor)
        solution = candidate.solve(term.data, term.sensor, noise)
        reports = report_on(solution, term, name=candidate.name, noise=noise, span=span)
        if return_std:
            found.std[term.places] = error_map(
                candidate.solve,
                term.data,
                term.sensor,
                noise,
                images=solution.images,
                reports=reports,
            )
        found.images[term.places] = solution.images
        found.reports[term.places] = reports
        squared_errors = solution.squared_errors * np.mean(term.sensor.gain) ** 2
        found.squared_errors[term.places, : squared_errors.shape[1]] = squared_errors
    return found
