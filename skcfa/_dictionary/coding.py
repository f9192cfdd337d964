"""Sparse coding of clean images, and the memory that it takes."""

import math
from typing import TypeAlias

from skcfa._dictionary.admm import Coded, Schedule, admm, count_nonzeros
from skcfa._dictionary.clean_step import CleanStep, choose_eta, schedule_eta
from skcfa._dictionary.pursuit import pursue
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.gram import suits_separable
from skcfa._kernels.matrix import DENSE_LIMIT
from skcfa._kernels.simd import LANES
from skcfa._runtime.memo import Memo
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array, Shape
from skcfa._runtime.warn import warn
from skcfa._runtime.workers import Workers
from skcfa.exceptions import RecoveryWarning

_BATCH_BYTES = 2**22  # Codes that stay in the processor's cache from one iteration to the next.
_MOST_IMAGES = 256
_BRIEF = 20  # With no more iterations than this, η stays constant.
_STAGES = 4  # The number of values that a falling η takes.

#: The ADMM penalty: a constant, or the first and the last value of a schedule.
Eta: TypeAlias = float | tuple[float, float]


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


def check_sparsity(sparsity: float | None, filters: Array, shape: Shape) -> None:
    """Refuse a share of non-zeros that comes to none for images of this shape."""
    if sparsity and not count_nonzeros(sparsity, Convolution(filters, shape)):
        raise ValueError(f"sparsity={sparsity} allows no non-zero code at all. Raise it.")


def warn_of_zero_codes() -> None:
    """Tell the user that the penalty was so strong that nothing was coded."""
    warn(
        "All codes are zero. Lower alpha, or raise sparsity; with positive=True, check that the "
        "filters can add up to the images.",
        RecoveryWarning,
    )


def schedule_of(eta: Eta, max_iter: int, tol: float) -> Schedule:
    """Return the schedule for a constant η, or for a first and a last."""
    first, last = eta if isinstance(eta, tuple) else (None, eta)
    return Schedule(last, first, max_iter, tol)


def automatic_schedule(
    filters: Array, shape: Shape, *, alpha: float, max_iter: int, tol: float
) -> Schedule:
    """Return the schedule of η that codes clean images of this shape soonest."""
    if max_iter <= _BRIEF:
        return Schedule(choose_eta(filters, alpha), None, max_iter, tol)
    first, last = schedule_eta(filters, alpha, shape)
    return Schedule(last, first, max_iter, tol, _STAGES)


def sparse_code(
    images: Array,
    filters: Array,
    *,
    alpha: float,
    positive: bool = False,
    sparsity: float | None = None,
    alpha_is_floor: bool = False,
    pursuit: bool = False,
    eta: Eta | None = None,
    max_iter: int = 100,
    tol: float = 0.0,
    weights: Array | None = None,
    memo: Memo | None = None,
) -> Coded:
    """Find the codes z that minimise ``½‖x - T z‖² + alpha ‖z‖₁`` for each image x.

    Parameters
    ----------
    images : ndarray of shape (n, channels, h, w)
        In our units.
    filters : ndarray of shape (banks, n_filters, depth, fh, fw)
        The filters of T.
    alpha, positive, sparsity, alpha_is_floor, weights
        As in ``admm``.
    pursuit : bool
        Meet ``sparsity`` by hard thresholding pursuit from the ℓ1 codes, and not by the paper's
        adaptive threshold. With ``alpha_is_floor``, the pursuit then adds no non-zeros.
    eta : float or (float, float), optional
        The ADMM penalty. By default it follows the filters and ``alpha``.
    max_iter, tol : int, float
        An image is done after ``max_iter`` iterations, or when ten of them change its objective
        by less than the share ``tol``.
    memo : Memo, optional
        Where to keep the factorisation. It must serve these filters only.
    """
    shape = images.shape[1:]

    def factor() -> CleanStep:
        if eta:
            schedule = schedule_of(eta, max_iter, tol)
        else:
            schedule = automatic_schedule(filters, shape, alpha=alpha, max_iter=max_iter, tol=tol)
        return CleanStep(filters, shape, schedule, separable=suits_separable(shape))

    step = memo.get((shape, alpha, eta, max_iter, tol), factor) if memo else factor()
    coded = admm(
        step,
        step.start(images),
        alpha=alpha,
        positive=positive,
        sparsity=None if pursuit else sparsity,
        alpha_is_floor=alpha_is_floor,
        weights=weights,
    )
    if not (pursuit and sparsity):
        return coded
    convolution = Convolution(filters, shape)
    count = count_nonzeros(sparsity, convolution)
    codes = pursue(convolution, images, coded.codes, count, positive, grow=not alpha_is_floor)
    return Coded(codes, convolution.synthesize(codes), coded.converged)
