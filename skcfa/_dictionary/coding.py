"""The sparse codes of clean images, and the memory that they take."""

import hashlib
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

from skcfa._dictionary.admm import Settings, Solution, solve
from skcfa._dictionary.clean_step import DirectStep, choose_eta, schedule_eta
from skcfa._dictionary.penalty import SparseCodes, count_nonzeros
from skcfa._dictionary.pursuit import pursue
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.gram import suits_separable
from skcfa._kernels.matrix import DENSE_LIMIT
from skcfa._kernels.simd import LANES
from skcfa._runtime.memo import Memo
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array, Shape
from skcfa._runtime.workers import Workers

_BATCH_BYTES = 2**22  # Codes that stay in the processor's cache from one iteration to the next.
_MOST_IMAGES = 256
_BRIEF, _STAGES = 20, 4  # Iterations too few for η to fall, and the values that it otherwise takes.


def fingerprint(filters: Array) -> Hashable:
    """Return a key for what has been factored from these filters."""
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
        "Lower n_filters, filter_size, n_jobs or batch_size, or use smaller images.",
    )


def batch_size(filters: Array, shape: Shape) -> int:
    """Return how many images to solve at once."""
    # A dense matrix is read once per batch, so small images want at least a tile of them.
    least = 12 if math.prod(shape) <= DENSE_LIMIT else 1
    return min(max(_BATCH_BYTES // code_bytes(filters, shape), least), _MOST_IMAGES)


def split_work(workers: Workers, n: int, filters: Array, shape: Shape) -> list[slice]:
    """Cut images into batches, unless they are so little work that threads would slow it."""
    if n * code_bytes(filters, shape) < _BATCH_BYTES // 3:
        return [slice(0, n)]
    return workers.split(n, batch_size(filters, shape))


@dataclass(frozen=True)
class Coding:
    """The penalty on the codes and the solver's settings, for whatever filters."""

    penalty: SparseCodes
    eta: float | tuple[float, float] | None = None  # None follows the filters.
    max_iter: int = 100
    tol: float = 0.0
    working_set: bool = False  # A limit on the non-zeros needs all the codes, and overrides it.
    pursuit: bool = False  # Whether ``sparsity`` is met by pursuit, or by the paper's threshold.
    memo: Memo = field(default_factory=Memo, repr=False, compare=False)

    def eta_for(self, filters: Array, share: float = 1.0) -> float | tuple[float, float]:
        """Return the η that was given, or a ``share`` of the one that suits clean images."""
        return self.eta or share * choose_eta(filters, self.penalty.alpha)

    def clean_settings(self, filters: Array, shape: Shape) -> Settings:
        """Return the solver's settings for clean images of some shape."""
        settings = self.settings(filters)
        if self.eta or self.max_iter <= _BRIEF:
            return settings
        first, last = schedule_eta(filters, self.penalty.alpha, shape)
        return replace(settings, eta=last, first_eta=first, most_stages=_STAGES)

    def _step(self, filters: Array, shape: Shape) -> DirectStep:
        separable = suits_separable(shape)
        return DirectStep(filters, shape, self.clean_settings(filters, shape), separable)

    def settings(self, filters: Array) -> Settings:
        """Return the solver's settings."""
        eta = self.eta_for(filters)
        first, last = eta if isinstance(eta, tuple) else (None, eta)
        settings = Settings(last, first, self.max_iter, self.tol)
        return replace(settings, working_set=self.working_set and self.penalty.sparsity is None)

    def with_penalty(self, **changes: Any) -> "Coding":
        """Return a copy with some fields of the penalty changed."""
        return replace(self, penalty=replace(self.penalty, **changes))

    def _bounded(self, filters: Array, images: Array, sparsity: float) -> Solution:
        convolution, penalty = Convolution(filters, images.shape[1:]), self.penalty
        solution = self.with_penalty(sparsity=None)(filters, images)
        count, grow = count_nonzeros(sparsity, convolution), not penalty.alpha_is_floor
        codes = pursue(convolution, images, solution.codes, count, penalty.positive, grow)
        return solution._replace(codes=codes, images=convolution.synthesize(codes))

    def __call__(self, filters: Array, images: Array, weights: Array | None = None) -> Solution:
        """Code a batch; ``weights`` has a factor on each code's threshold."""
        shape = images.shape[1:]
        if self.pursuit and self.penalty.sparsity:
            return self._bounded(filters, images, self.penalty.sparsity)
        key = self.penalty, self.eta, self.max_iter, self.tol
        step = self.memo.get((fingerprint(filters), shape, key), lambda: self._step(filters, shape))
        state = step.start(images) | ({} if weights is None else {"weights": weights})
        return solve(step, self.penalty, state)

    def over(self, workers: Workers, filters: Array, images: Array) -> Solution:
        """Code images that are all in memory, in parallel."""
        batches = split_work(workers, len(images), filters, images.shape[1:])
        return Solution.join(workers.map(self, batches, lambda batch: (filters, images[batch])))
