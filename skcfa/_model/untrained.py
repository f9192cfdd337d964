"""Recovery with no fit: the shipped network, behind the same checks as a Model's."""

import math
from dataclasses import dataclass

import numpy as np

from skcfa._model.checks import Checks
from skcfa._model.compressive import bounds_in
from skcfa._model.denoising import DenoiserRecovery
from skcfa._model.photons import recover_counts
from skcfa._model.verdict import warn_of
from skcfa._priors.network import NetworkPrior
from skcfa._priors.stationary import Stationary
from skcfa._runtime.geometry import to_rows
from skcfa._runtime.inputs import Samples
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera

_BYTES_PER_VALUE = 200


@dataclass(frozen=True)
class _Job:
    """Each image gets units of its own, in which float32 holds its detail."""

    camera: Camera
    prior: NetworkPrior
    value_range: tuple[float, float] | None
    noise: float | None
    photons: bool

    def _units(self, row: Array) -> Units:
        unit = float(np.abs(row).max()) or 1.0
        data, sensor = self.camera.observe(row / unit, self.camera.image_shape)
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

    def __call__(self, row: Array) -> tuple[Array, Array]:
        units, shape = self._units(row), self.camera.image_shape
        bounds = bounds_in(units, self.value_range)
        noise = None if self.noise is None else self.noise / units.scale
        problem = self.camera.observe(self.camera.normalize(row, units, shape), shape)
        checks, recovery = Checks(bounds, noise), DenoiserRecovery(self.prior, bounds, noise)
        if self.photons:
            images, verdicts = recover_counts(recovery, checks, row / units.scale, *problem)
        else:
            images, verdicts = checks(recovery, *problem)
        return to_rows(units.restore(images)), verdicts


def recover_stack(
    samples: Samples,
    camera: Camera,
    value_range: tuple[float, float] | None,
    noise: float | None,
    photons: bool,
    workers: Workers,
) -> Array:
    """Return an image for each row of measurements."""
    n, shape = len(samples), camera.image_shape
    require_memory(
        math.prod(shape) * (8.0 * n + _BYTES_PER_VALUE * min(n, workers.count)),
        f"Recovering {n:,} image(s) of shape {shape}",
        "Pass fewer at a time, or lower n_jobs.",
    )
    images, verdicts = np.empty((n, *shape), samples.dtype), np.zeros(n, int)
    job = _Job(camera, NetworkPrior.shipped(), value_range, noise, photons)
    with workers.bar("Recovering", n, "image") as advance:
        results = workers.map(job, range(n), lambda i: (samples.rows(slice(i, i + 1)),))
        for i, (image, verdict) in enumerate(results):
            images[i], verdicts[i] = image.reshape(shape), verdict[0]
            advance(1)
    warn_of(verdicts)
    return images if value_range is None else np.clip(images, *value_range, out=images)
