"""The one way to recover: a list of candidates, of which held-out measurements choose.

A candidate is a border, a prior and bounds. The first is what ``fit`` chose, or the prior that
needs no training. Each later one is tried only on the images that leave it a doubt, and replaces
a recovery only if it predicts the measurements better by more than chance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._priors.network import untrained_prior
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.data_term import DataTerm, Measurements
from skcfa._recovery.error_map import deviations
from skcfa._recovery.held_out import improves
from skcfa._recovery.plain import PlainRecovery, SpectrumRecovery, VariationRecovery
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.protocol import Recovery, Solver
from skcfa._recovery.report import Flags, blank_reports, report_on
from skcfa._runtime.geometry import image_deviation, planar_shape
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, ImageShape

_MARGIN = 1.5  # The least factor by which an error stands out.
_HANDICAP = 1.1  # On the squared errors of a later candidate, which knows less of the scene.
_SPARE_SHARE = 0.1  # Of the pixels, past the fence of the share that is clipped.
_STRAY_SHARE = 0.015  # Of the pixels, that may lie far outside the range by the recovery's error.
_NEGLIGIBLE, _POOR = 0.01, 0.2  # Errors, over the image's deviation.


class Found(NamedTuple):
    """A row for each image of a batch."""

    images: Array
    deviations: Array  # Of the pixels' errors, where they are wanted.
    reports: Array
    misses: Array  # As in ``Solution``.


def _relative(errors: Array, images: Array) -> Array:
    return np.asarray(errors / (image_deviation(images).ravel() + 1e-4))


def _share(pixels: Array) -> Array:
    return np.asarray(pixels.mean(axis=(1, 2, 3)))


def _share_clipped(images: Array, bounds: ValueRange) -> Array:
    return _share((images <= bounds.low) | (images >= bounds.high))


def _far_outside(images: Array, bounds: ValueRange) -> Array:
    """Tell which images leave the range of ``fit``, whose peak is 1, by half of its span."""
    low, high = np.maximum(bounds.low, -1), np.minimum(bounds.high, 1)
    return _share(np.abs(images - (low + high) / 2) > high - low) > _STRAY_SHARE


def _fence(values: Array) -> float:
    """Return Tukey's outer fence: three quartile ranges above the upper quartile."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    return float(upper + 3 * (upper - lower))


@dataclass(frozen=True, eq=False)
class Expectations:
    """What the user has stated, and what ``fit`` saw of recoveries. Without a fit, nothing."""

    bounds: ValueRange = ValueRange()
    noise: float | None = None
    limit: float = np.inf  # Of the error, over the image's deviation.
    most_clipped: float = np.inf  # The share of pixels that may lie on the recovery's bounds.
    memo: Memo = field(default_factory=Memo, repr=False)

    def after(self, usual: Solution, bounds: ValueRange) -> "Expectations":
        """Return them with the limits past which an image is unlike some that were recovered."""
        errors = _relative(usual.errors[:, 0], usual.images)
        limit = max(_fence(errors), _MARGIN * float(np.median(errors)), _NEGLIGIBLE)
        clipped = _fence(_share_clipped(usual.images, bounds)) + _SPARE_SHARE
        return replace(self, limit=limit, most_clipped=clipped)

    @property
    def span(self) -> float:
        """The most that an image's values are known to cover. A fit's peak is 1."""
        stated = float(np.max(np.subtract(self.bounds.high, self.bounds.low)))
        return min(stated, 2.0 if np.isfinite(self.limit) else np.inf)

    def others(self, first: Recovery, found: Found) -> Iterator[tuple[Solver, Array]]:
        """Yield each later candidate, and the images to try it on. ``found`` is the best so far."""
        assert isinstance(first, DenoiserRecovery)
        images, reports, stated = found.images, found.reports, self.bounds

        def stand_out() -> Array:
            odd = _relative(reports["error"], images) > self.limit
            return np.asarray(odd | (_share_clipped(images, first.bounds) > self.most_clipped))

        # Nothing of the exposure of fit's images, but that light is not negative.
        low = np.maximum(np.where(first.bounds.low >= 0, 0, -np.inf), stated.low).astype(np.float32)
        plain = replace(first, bounds=replace(stated, low=low), gaussian=None)
        yield plain, stand_out()
        if (some := stand_out()).any():  # Nothing of fit at all.
            prior = self.memo.get(shape := images.shape[1:], lambda: untrained_prior(shape))
            yield replace(plain, prior=prior, bounds=stated), some
        yield (
            SpectrumRecovery(stated, self.noise),
            (images.shape[2] == 1) & (_relative(reports["error"], images) > _POOR),
        )
        yield VariationRecovery(stated, self.noise), reports["flags"] & Flags.DIVERGED > 0

    def solve(self, solver: Solver, term: DataTerm) -> tuple[Solver, Solution, Array]:
        """Return a candidate as it ran on a data term, its solution, and the reports."""
        assert isinstance(solver, DenoiserRecovery | PlainRecovery)
        solver = term.tell(solver) if isinstance(solver, DenoiserRecovery) else solver
        solution, told = solver(term.data, term.sensor), solver.noise is not None
        return solver, solution, report_on(solution, term.data, term.sensor, solver.name, told)

    def _run(self, solver: Solver, given: Measurements, frame: ImageShape, spread: bool) -> Found:
        (data, sensor), n = given.observe(), len(given.rows)
        images, maps = np.zeros((2, n, *sensor.shape), np.float32)
        reports, misses = blank_reports(n), np.zeros_like(data)
        for term in given.terms(data, sensor, self.span, self.noise or 0.0):
            told, solution, notes = self.solve(solver, term)
            if spread:
                maps[term.images] = deviations(told, solution.images, notes, term.data, term.sensor)
            notes["offset"] = term.offset(solution.images)
            notes["flags"] |= Flags.OUTLIERS * bool(len(term.left_out))
            unseen = np.sum(term.whole.flat_response() ** 2) < 1e-4 * maps[0].size
            notes["flags"] |= Flags.UNSEEN_MEAN * bool(unseen and np.isinf(self.span))
            images[term.images], reports[term.images] = solution.images, notes
            misses[term.images] = solution.misses * np.mean(term.sensor.gain) ** 2
        return Found(given.in_frame(images, frame), given.in_frame(maps, frame), reports, misses)

    @np.errstate(over="ignore", invalid="ignore")  # What diverges is replaced.
    def recover(self, first: Recovery, given: Measurements, spread: bool = False) -> Found:
        """Return each image's best recovery, with a map of its ``spread`` if that is wanted."""
        n, shape, borders = len(given.rows), given.image_shape, given.borders()
        images, maps = np.zeros((2, n, *planar_shape(shape)), np.float32)
        width = given.camera.count(shape, given.per_image)
        best, border = Found(images, maps, blank_reports(n), np.zeros((n, width))), np.full(n, -1)

        def attempt(solver: Solver, number: int, some: Array) -> Array:
            """Try a candidate on some images, and return those on which it wins."""
            if not len(index := np.flatnonzero(some)):
                return index
            new = self._run(solver, borders[number][0].take(index), shape, spread)
            new = new._replace(misses=np.pad(new.misses, [(0, 0), (0, width - len(new.misses.T))]))
            failed, unsound = (
                r["flags"] & Flags.DIVERGED > 0 for r in (best.reports[index], new.reports)
            )
            wins = (border[index] < 0) | ~unsound & (
                failed | improves(_HANDICAP * new.misses, best.misses[index])
            )
            for kept, values in zip(best, new, strict=True):
                kept[index[wins]] = values[wins]
            border[index[wins]] = number
            return np.asarray(index[wins])

        for number, (_, some) in enumerate(borders):
            attempt(first, number, some)
        for solver, some in self.others(first, best):
            for number in range(len(borders)):
                if len(won := attempt(solver, number, some & (border == number))):
                    assert isinstance(first, DenoiserRecovery)
                    outside = _far_outside(images[won], first.bounds) & np.isfinite(self.limit)
                    best.reports["flags"][won] |= Flags.OUT_OF_RANGE * outside
        return best
