"""``recover``: a model that has not been fitted, and so takes its units from each image."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from skcfa._priors.value_range import bounds_in
from skcfa._recovery.candidates import Expectations
from skcfa._recovery.data_term import Measurements, implied_units
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.report import blank_reports, warn_of
from skcfa._runtime.geometry import to_rows
from skcfa._runtime.inputs import Samples
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._weighted import typical_level, weights_for

_BYTES_PER_VALUE = 200


@dataclass(frozen=True)
class Job:
    """What is the same for all the images of a call."""

    camera: Camera
    recovery: DenoiserRecovery
    value_range: tuple[float, float] | None
    photons: bool
    with_deviations: bool
    #: Those that the prior was trained in, if it needs any, and what was expected of it there.
    units: Units | None = None
    expected: Expectations = field(default_factory=Expectations)

    def __call__(self, row: Array, levels: Array | None) -> tuple[Array, Array]:
        """Recover one image, given its measurements and any deviations of their noise."""
        camera = self.camera.with_weights(None if levels is None else weights_for(levels, row[0]))
        given = Measurements(camera, row, camera.image_shape, Units(), photons=self.photons)
        units = self.units or implied_units(given.widest(), Measurements.observe, self.value_range)
        bounds = bounds_in(units, self.value_range)
        noise = None if levels is None else typical_level(levels) / units.scale
        images, deviations, reports, _ = replace(self.expected, bounds=bounds, noise=noise).recover(
            replace(self.recovery, bounds=bounds, noise=noise),
            replace(given, units=units),
            self.with_deviations,
        )
        reports["noise"] *= units.scale
        reports["offset"] *= units.scale
        found = units.restore(images), deviations * np.float64(units.scale)
        return to_rows(np.concatenate(found[: 1 + self.with_deviations])), reports


def recover_stack(
    job: Job, samples: Samples, levels: Array | None, workers: Workers
) -> tuple[Array, Array]:
    """Return the images, stacked on any deviations, and the reports, in the user's units.

    ``levels`` holds the deviations of the noise: a row for all images, or one for each.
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
