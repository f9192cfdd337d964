"""A prior is a guess, and each image can refute it.

The solvers measure their own error. Where that stands out from the errors seen in ``fit``, the
image is recovered again with priors that assume less, and a smaller error wins. The user is told
only of what they can mend: other units, or a sensing that does not predict the readings.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from skcfa._dictionary.admm import Solution
from skcfa._priors.network import untrained_prior
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.offset import has_offset, may_hold_offset, size_of_offset
from skcfa._recovery.outliers import find_outliers, may_hold_outliers
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.poisson import photon_gain, variances
from skcfa._recovery.protocol import Recovery
from skcfa._recovery.report import Flags, blank_reports
from skcfa._recovery.variation import VariationRecovery
from skcfa._runtime.geometry import image_deviation, row_dot
from skcfa._runtime.memo import Memo
from skcfa._runtime.types import Array, Shape
from skcfa.sensing._dispatch import faulty_detectors
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor, without_mean
from skcfa.sensing._subsets import WithoutReadings, blind_noise

_VARIATION_STEPS = 800
_MARGIN, _LEAD = 1.5, 1.2  # The factors by which an error stands out, and another is smaller.
_SPARE_SHARE = 0.1  # Of the pixels, past the fence of the share that is clipped.
_STRAY_SHARE = 0.015  # Of the pixels, that may lie far outside the range by the recovery's error.
_NEGLIGIBLE = 0.01  # An error, over the image's deviation.
# The share of the readings' variation that may go unpredicted, and what chance adds among M, · √M.
_UNPREDICTED, _CHANCE = 0.5, 6.5
_CONTRADICTION = 4.0  # The weight of readings that no image could give, beyond their noise.


def _relative_errors(solution: Solution) -> Array:
    return np.asarray(solution.errors[:, 0] / (image_deviation(solution.images).ravel() + 1e-4))


def _far_outside(images: Array, bounds: ValueRange) -> Array:
    """Tell which images leave the range of ``fit``, whose peak is 1, by half of its span."""
    low, high = np.maximum(bounds.low, -1), np.minimum(bounds.high, 1)
    outside = np.abs(images - (low + high) / 2) > high - low
    return np.asarray(outside.mean(axis=(1, 2, 3)) > _STRAY_SHARE)


def _share_clipped(images: Array, bounds: ValueRange) -> Array:
    return np.asarray(np.mean((images <= bounds.low) | (images >= bounds.high), axis=(1, 2, 3)))


def _fence(values: Array) -> float:
    """Return Tukey's outer fence: three quartile ranges above the upper quartile."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    return float(upper + 3 * (upper - lower))


@dataclass(frozen=True, eq=False)
class Checks:
    """What the user has stated, and what is expected of the recovery."""

    bounds: ValueRange = ValueRange()
    noise: float | None = None
    limit: float = np.inf  # Of the error, over the image's deviation.
    most_clipped: float = np.inf  # The share of pixels that may lie on the recovery's bounds.
    memo: Memo = field(default_factory=Memo, repr=False)

    def expecting(self, usual: Solution, bounds: ValueRange) -> "Checks":
        """Return checks with the limits past which an image is unlike some that were recovered."""
        errors = _relative_errors(usual)
        limit = max(_fence(errors), _MARGIN * float(np.median(errors)), _NEGLIGIBLE)
        clipped = _fence(_share_clipped(usual.images, bounds)) + _SPARE_SHARE
        return replace(self, limit=limit, most_clipped=clipped)

    @property
    def span(self) -> float:
        """The most that an image's values are known to cover."""
        return float(np.max(np.subtract(self.bounds.high, self.bounds.low)))

    def __call__(self, recovery: Recovery, data: Array, sensor: Sensor) -> tuple[Array, Array]:
        """Return the images, and the report on each."""
        if not sensor.shared:
            pairs = [self(recovery, *one) for one in each_image(data, sensor)]
            return np.concatenate([x for x, _ in pairs]), np.concatenate([r for _, r in pairs])
        images, reports = np.empty((len(data), *sensor.shape), np.float32), blank_reports(len(data))
        span = min(self.span, 2.0 if np.isfinite(self.limit) else np.inf)  # A fit's peak is 1.
        suspect, raised = may_hold_outliers(data, sensor), may_hold_offset(data, sensor)
        stripes = [faulty_detectors(sensor.sensing, row) for row in sensor.restore(data)]
        sound = np.ones(len(data), bool)
        for i in np.flatnonzero(suspect | raised | [len(rows) > 0 for rows in stripes]):
            one = data[i : i + 1]
            readings = find_outliers(one, sensor, span) if suspect[i] else np.zeros(0, int)
            offset = raised[i] and has_offset(one, sensor)
            if len(readings) or len(stripes[i]) or offset:
                patterns = np.vstack([stripes[i], sensor.offsets]) if offset else stripes[i]  # type: ignore[list-item]
                readings = readings[~stripes[i][:, readings].any(axis=0)]
                rest, sound[i] = WithoutReadings(sensor, readings, patterns), False
                (images[i],), (reports[i],) = self.recover(recovery, rest.keep(one), rest)
                left_out = np.union1d(readings, np.flatnonzero(stripes[i].any(axis=0)))
                reports["flags"][i] |= Flags.OUTLIERS * bool(len(left_out))
                if offset:
                    missed = one - sensor.forward(images[i : i + 1])
                    reports["offset"][i] = size_of_offset(missed, sensor, left_out)
        if sound.any():
            images[sound], reports[sound] = self.recover(recovery, data[sound], sensor)
        if np.isinf(span) and np.sum(sensor.flat_response() ** 2) < 1e-4 * images[0].size:
            reports["flags"] |= Flags.UNSEEN_MEAN
        return images, reports

    def recover(self, recovery: Recovery, data: Array, sensor: Sensor) -> tuple[Array, Array]:
        """As a call, for a shared sensor, with every reading taken as sound."""
        solution = recovery(data, sensor)
        if (diverged := solution.diverged).any():
            solution.images[diverged] = self._variation(self.bounds)(data[diverged], sensor).images
        images, reports = self._check(recovery, data, sensor, solution)
        reports[diverged] = blank_reports(1)
        reports["flags"][diverged], reports["prior"][diverged] = (
            Flags.DIVERGED,
            "total variation",
        )
        return images, reports

    def photon_gain(self, recovery: Recovery, counts: Array, data: Array, sensor: Sensor) -> float:
        """Return what a photon adds to one image's ``counts``, by the noise that it is found in."""
        level = float(recovery(data, sensor).errors[0, 1] * np.mean(sensor.gain))
        return photon_gain(counts, level**2 / variances(counts).mean())

    def stands_out(self, solution: Solution, bounds: ValueRange) -> Array:
        """Tell which images have more error than those of ``fit``, or press more on its range."""
        clipped = _share_clipped(solution.images, bounds) > self.most_clipped
        return np.asarray(clipped | (_relative_errors(solution) > self.limit))

    def _variation(self, bounds: ValueRange) -> VariationRecovery:
        return VariationRecovery(bounds, self.noise, _VARIATION_STEPS)

    def _others(self, own: DenoiserRecovery, shape: Shape) -> Iterator[DenoiserRecovery]:
        """Yield recoveries that assume less: nothing of the exposure, then nothing of ``fit``."""
        guessed, stated = own.bounds, self.bounds
        low = np.maximum(np.where(guessed.low >= 0, 0, -np.inf), stated.low).astype(np.float32)
        plain = replace(own, bounds=replace(stated, low=low), gaussian=None)
        yield plain
        prior = self.memo.get(shape, lambda: untrained_prior(shape))
        yield replace(plain, prior=prior, bounds=stated)

    def _check(
        self, recovery: Recovery, data: Array, sensor: Sensor, solution: Solution
    ) -> tuple[Array, Array]:
        assert isinstance(recovery, DenoiserRecovery)
        images, errors, reports = solution.images, solution.errors, blank_reports(len(data))
        reports["prior"] = recovery.prior.name
        odd = self.stands_out(solution, recovery.bounds).any()
        for other in self._others(recovery, sensor.shape) if odd else ():
            if len(some := np.flatnonzero(self.stands_out(solution, recovery.bounds))):
                found = other(data[some], sensor)
                wins = (_LEAD * found.errors[:, 0] < errors[some, 0]) & ~found.diverged
                won = some[wins]
                images[won], errors[won] = found.images[wins], found.errors[wins]
                reports["flags"][won] = Flags.OUT_OF_RANGE * _far_outside(
                    images[won], recovery.bounds
                )
                reports["prior"][won] = other.prior.name
        reports["error"], reports["noise"] = errors[:, 0], errors[:, 1] * np.mean(sensor.gain)
        power = row_dot(data, data)[:, 0].astype(np.float64)
        reports["snr"] = 10 * np.log10((power + 1e-30) / (errors[:, 2] + 1e-10 * power + 1e-30))
        reports["flags"] |= self._unpredicted(data, sensor, errors) * int(Flags.UNPREDICTED)
        return images, reports

    def _unpredicted(self, data: Array, sensor: Sensor, errors: Array) -> Array:
        """Tell which images predict their readings little better than a flat one would."""
        count, varied = sensor.n_measurements, without_mean(data, sensor)
        error, noise, missed = errors.T
        excess = np.fmax(blind_noise(data, sensor)[:, 0] ** 2 - error**2, 0)
        missed = missed + count * (_CONTRADICTION * excess - noise**2 * (self.noise is not None))
        variation = row_dot(varied, varied)[:, 0] + 1e-6 * row_dot(data, data)[:, 0] + 1e-9
        return np.asarray(missed > (_UNPREDICTED + _CHANCE / np.sqrt(count)) * variation)
