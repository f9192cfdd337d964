"""The two problems, as small picklable objects that factor what they need once per process."""

import hashlib
import math
from dataclasses import dataclass, replace

import numpy as np

from skcfa._cache import Cache
from skcfa._convolution.simd import LANES
from skcfa._memory import require_memory
from skcfa._parallel import Workers
from skcfa._solvers.admm import Settings, Solution, solve
from skcfa._solvers.closed_form import ClosedFormStep
from skcfa._solvers.direct import DirectStep
from skcfa._solvers.gaussian import DENSE_LIMIT, Gaussian, Stationary
from skcfa._solvers.split import Prior, SplitStep
from skcfa._solvers.unrolled import Network, unroll
from skcfa._typing import Array, Shape
from skcfa.sensing._sensor import Sensor

_FACTORS = Cache(4)
_BATCH_BYTES = 2**22  # Codes that stay in the processor's cache from one iteration to the next.
_MOST_IMAGES = 48


def _fingerprint(filters: Array) -> tuple[object, ...]:
    return filters.shape, filters.dtype, hashlib.blake2b(filters.tobytes()).digest()


def code_bytes(filters: Array, shape: Shape) -> int:
    """Return the memory that one image's codes take in the solver."""
    banks, n_filters, _, fh, fw = filters.shape
    positions = (shape[1] + fh - 1) * (shape[2] + fw - 1)
    return int(banks * -(-n_filters // LANES) * LANES * positions * filters.itemsize)


def require_room(filters: Array, shape: Shape, count: int) -> None:
    """Refuse to solve for ``count`` images at once if their codes would not fit in memory."""
    require_memory(
        2.0 * count * code_bytes(filters, shape),
        f"The codes of {count} image(s) of {shape[1]} by {shape[2]} pixels",
        "Use fewer filters, smaller images, or a lower n_jobs or batch_size.",
    )


def batch_size(filters: Array, shape: Shape) -> int:
    """Return how many images to solve at once."""
    # A dense matrix is read once per batch, so small images want at least a tile of them.
    least = 12 if math.prod(shape) <= DENSE_LIMIT else 1
    return min(max(_BATCH_BYTES // code_bytes(filters, shape), least), _MOST_IMAGES)


def split_work(workers: Workers, n: int, filters: Array, shape: Shape) -> list[slice]:
    """Cut images into batches, unless they are so little work that threads would slow it."""
    if n * code_bytes(filters, shape) < _BATCH_BYTES // 8:
        return [slice(0, n)]
    return workers.split(n, batch_size(filters, shape))


@dataclass(frozen=True)
class Coding:
    """Find the sparse codes of clean images."""

    filters: Array
    settings: Settings

    def __call__(self, images: Array, weights: Array | None = None) -> Solution:
        shape = images.shape[1:]
        step = _FACTORS.get(
            (_fingerprint(self.filters), shape, self.settings, type(self.settings.sparsity)),
            lambda: DirectStep(self.filters, shape, self.settings),
        )
        return solve(step, step.start(images) | ({} if weights is None else {"weights": weights}))

    def over(self, workers: Workers, images: Array) -> Solution:
        """Solve for images that are all in memory, in parallel."""
        batches = split_work(workers, len(images), self.filters, images.shape[1:])
        parts = list(workers.map(self, batches, lambda batch: (images[batch],)))
        return Solution(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Recovery:
    """Find images from their measurements; ``prior=None`` is the paper's objective."""

    filters: Array
    settings: Settings
    gaussian: Gaussian
    prior: Prior | None
    network: Network | None = None

    def __call__(self, data: Array, sensor: Sensor, estimate: Array | None = None) -> Solution:
        filters, settings, shape = self.filters, self.settings, sensor.shape
        if self.prior is None and math.prod(shape) <= DENSE_LIMIT:
            if not sensor.shared:
                rows = (slice(i, i + 1) for i in range(len(data)))
                parts = [self(data[row], sensor.take(row)) for row in rows]
                return Solution(*map(np.concatenate, zip(*parts, strict=True)))
            exact = _FACTORS.get(
                (_fingerprint(filters), sensor, settings, type(settings.sparsity)),
                lambda: ClosedFormStep(filters, sensor, settings),
            )
            return solve(exact, exact.start(data, sensor), sensor)

        prior, lengths = self.prior or Prior(), settings.steps()
        if estimate is None:
            estimate = (self.gaussian if self.prior else Stationary()).estimate(data, sensor)
        if self.network is not None:
            images = unroll(self.network, prior, data, sensor, estimate)
            n = len(images)
            return Solution(np.empty((n, 0)), images, np.ones(n, bool), np.zeros(n))
        weights = (prior.gaussian, prior.freedom)
        metric = _FACTORS.get(
            (_fingerprint(filters), shape, self.gaussian.token, weights, tuple(lengths)),
            lambda: self.gaussian.metric(filters, shape, *weights, lengths),
        )
        if settings.tol > 0 and len(lengths) == 1:
            settings = replace(settings, max_iter=int(min(settings.max_iter, prior.horizon)))
        step = SplitStep(metric, self.gaussian, self.prior, settings)
        return solve(step, step.start(data, sensor, estimate), sensor)

    def _without_codes(self, data: Array, sensor: Sensor, estimate: Array) -> Solution:
        return self(data, sensor, estimate)._replace(codes=np.empty((len(data), 0)))

    def over(self, workers: Workers, data: Array, sensor: Sensor, estimate: Array) -> Solution:
        """Solve for measurements that are all in memory, in parallel, and drop the codes."""
        batches = split_work(workers, len(data), self.filters, sensor.shape)
        parts = list(
            workers.map(
                self._without_codes, batches, lambda b: (data[b], sensor.take(b), estimate[b])
            )
        )
        return Solution(*map(np.concatenate, zip(*parts, strict=True)))
