"""Recovery for ``recover``: a prior behind the same checks as a Model's, an image at a time."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from skcfa._priors.protocols import DenoiserPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.value_range import bounds_in
from skcfa._recovery.border import within_frame
from skcfa._recovery.checks import Checks
from skcfa._recovery.error_map import deviations
from skcfa._recovery.photons import recover_counts
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.report import blank_reports, warn_of
from skcfa._runtime.geometry import to_rows
from skcfa._runtime.inputs import Samples
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._weighted import typical_level, weights_for

_BYTES_PER_VALUE = 200


@dataclass(frozen=True)
class Job:
    """What is the same for all the images of a call."""

    camera: Camera
    prior: DenoiserPrior
    value_range: tuple[float, float] | None
    photons: bool
    with_deviations: bool
    #: Those that the prior was trained in, if it needs any, and what was expected of it there.
    units: Units | None = None
    checks: Checks = field(default_factory=Checks)

    def _units(self, camera: Camera, row: Array) -> Units:
        """Return units of one image's own, in which float32 holds its detail."""
        unit = float(np.abs(row).max()) or 1.0
        data, sensor = camera.observe(row / unit, camera.image_shape)
        size = float(np.abs(data).max()) or 1.0
        estimate = Stationary().rough(data / size, sensor)
        low, high = np.quantile(estimate.astype(np.float64), [0.01, 0.99]) * unit * size
        if self.value_range:
            first, last = self.value_range
            if max(first - high, low - last, (high - low) - 4 * (last - first)) > 0.1 * (
                last - first
            ):
                raise ValueError(
                    f"The measurements imply pixels from about {low:.3g} to {high:.3g}, far "
                    f"outside value_range={self.value_range}. Give it in the sensing's units."
                )
        offset = float(np.clip(0, low, high))
        offset *= abs(offset) > 2 * (high - low)
        return Units(max(high - offset, offset - low, 1e-6 * abs(offset)) or 1.0, offset)

    def _recover(
        self, level: float | None, camera: Camera, row: Array, shape: ImageShape
    ) -> tuple[Array, Array]:
        units = self.units or self._units(camera, row)
        bounds = bounds_in(units, self.value_range)
        noise = None if level is None else level / units.scale
        problem = camera.observe(camera.normalize(row, units, shape), shape)
        checks = replace(self.checks, bounds=bounds, noise=noise)
        recovery = DenoiserRecovery(self.prior, bounds, noise)
        if self.photons:
            images, reports = recover_counts(recovery, checks, row / units.scale, *problem)
        else:
            images, reports = checks(recovery, *problem)
        found = [units.restore(images)]
        if self.with_deviations:
            found.append(deviations(recovery, images, reports, *problem) * np.float64(units.scale))
        reports["noise"] *= units.scale
        reports["offset"] *= units.scale
        return np.stack(found, axis=1), reports

    def __call__(self, row: Array, levels: Array | None) -> tuple[Array, Array]:
        """Recover one image, given its readings and any deviations of their noise."""
        level = None if levels is None else typical_level(levels)
        weights = None if levels is None else weights_for(levels, row[0])
        camera = self.camera if weights is None else self.camera.with_weights(weights)
        recover = partial(self._recover, level)
        found, reports = within_frame(recover, camera, row, camera.image_shape)
        return to_rows(found[0]), reports


def recover_stack(
    job: Job, samples: Samples, levels: Array | None, workers: Workers
) -> tuple[Array, Array]:
    """Return the images, stacked on any deviations, and the reports, in the user's units.

    ``levels`` holds the deviations of the readings' noise: a row for all images, or one for each.
    """
    n, shape, count = len(samples), job.camera.image_shape, 1 + job.with_deviations
    require_memory(
        math.prod(shape) * count * (8.0 * n + _BYTES_PER_VALUE * min(n, workers.count)),
        f"Recovering {n:,} image(s) of shape {shape}",
        "Pass fewer at a time, or lower n_jobs.",
    )

    def arguments(i: int) -> tuple[Array, Array | None]:
        return samples.rows(slice(i, i + 1)), None if levels is None else levels[i % len(levels)]

    found, reports = np.empty((count, n, *shape), samples.dtype), blank_reports(n)
    with workers.bar("Recovering", n, "image") as advance:
        for i, (rows, report) in enumerate(workers.map(job, range(n), arguments)):
            found[:, i], reports[i] = rows.reshape(count, *shape), report[0]
            advance(1)
    warn_of(reports, job.camera.sensing)
    if job.value_range:
        np.clip(found[0], *job.value_range, out=found[0])
    return found, reports
