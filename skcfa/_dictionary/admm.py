"""ADMM for convolutional sparse coding (Boyd et al., 2011), written in its dual variable.

With T the synthesis by the filters and p an image, an iteration for ``f(T z) + alpha ‖z‖₁`` is::

    z' = soft(z + Tᵀp / η, alpha / η)
    p' = p + K (the residual at 2z' - z)

A ``Step`` supplies the second line, which depends on the data term f. If K is the exact inverse of
``T Tᵀ / η`` plus the covariance of the error, these are the textbook iterates. With a smaller K
they are the preconditioned primal-dual method, which has the same fixed points. The codes are the
only large state.

p is held divided by the last η of the schedule, so that the usual step is 1.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from skcfa._kernels.convolution import WHOLE_MAP, Convolution
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint

State: TypeAlias = dict[str, Array]  # Every entry has one row for each image.

_CHECK_EVERY = 10  # Iterations between checks of convergence, and between changes of η.
_FIRST_MARKING = 5  # The iteration at which the working set is first chosen.
_RELAXATION = 1.8
_CELL_BITS = 2  # The ℓ1 norm is summed over cells of 4 by 4 codes first, to limit rounding.


@dataclass(frozen=True)
class Schedule:
    """The ADMM penalty η at each iteration, and when to stop."""

    #: The last value of η.
    eta: float
    #: Its first value, if it changes.
    first_eta: float | None = None
    max_iter: int = 100
    tol: float = 0.0
    #: The most values that η takes.
    most_stages: int = 6

    def steps(self) -> list[float]:
        """Return the last η over the current η, for each run of ten iterations."""
        if self.first_eta in (None, self.eta):
            return [1.0]
        stages = min(self.max_iter // (2 * _CHECK_EVERY) + 2, self.most_stages)
        return [float(step) for step in np.geomspace(self.eta / self.first_eta, 1, stages)]


class Coded(NamedTuple):
    """The result of sparse coding, with a row for each image."""

    #: In the layout of ``Convolution``: ``(n, groups, rows, columns, LANES)``.
    codes: Array
    #: What the codes synthesise, ``(n, channels, h, w)``.
    images: Array
    #: Whether each image reached the tolerance.
    converged: Array


class Step(ABC):
    """The quadratic half of an iteration. It holds factorisations, but nothing about any image."""

    convolution: Convolution
    schedule: Schedule

    @abstractmethod
    def update(self, state: State, ahead: Array, stage: int, relaxation: float) -> None:
        """Update the dual variable in ``state``, given ``ahead = T (2z' - z)``."""

    @abstractmethod
    def residual(self, state: State, synthesis: Array) -> Array:
        """Return the residual whose squared norm, halved, is the data term."""


def count_nonzeros(sparsity: float, convolution: Convolution) -> int:
    """Return the most non-zero codes of an image that ``sparsity``, a count or a share, allows."""
    if isinstance(sparsity, int | np.integer):
        return int(sparsity)
    return int(sparsity * math.prod(convolution.filters.shape[:2] + convolution.code_shape) + 1e-9)


def _factor_for_count(
    convolution: Convolution,
    codes: Array,
    dual: Array,
    thresholds: Array,
    *,
    cell_bits: int,
    step: float,
    positive: bool,
    count: int,
) -> Array:
    """Return each image's factor on ``thresholds`` that leaves ``count`` non-zeros after a step."""
    # The same kernel with no threshold gives, to the last bit, the values that will be cut.
    values = convolution.copy(codes)
    convolution.shrink(
        values, dual, 0 * thresholds, cell_bits, step=step, synthesize=False, positive=positive
    )
    if not positive:
        np.abs(values, out=values)
    values /= thresholds
    ratios = values.reshape(len(codes), -1)
    last_dropped = ratios.shape[1] - count - 1
    if last_dropped < 0:
        return np.zeros((len(codes), 1, 1, 1, 1), ratios.dtype)
    ratios.partition(last_dropped, axis=1)
    factors = ratios[:, last_dropped] * (1 + 4 * np.finfo(ratios.dtype).eps)
    return np.asarray(factors.reshape(-1, 1, 1, 1, 1))


def _relative_change(
    step: Step, state: State, codes: Array, synthesis: Array, alpha: float
) -> Array:
    """Return how much each image's objective has moved since the last call, as a share of it."""
    residual = step.residual(state, synthesis).astype(np.float64)
    sizes = step.convolution.activity(codes, _CELL_BITS).reshape(len(codes), -1)
    objective = row_dot(residual, residual)[:, 0] / 2 + alpha * sizes.sum(axis=1, dtype=np.float64)
    # The objective does not fall steadily and could repeat by chance, so the residual counts too.
    moved = residual - state.get("residual", np.inf)
    change = np.maximum(row_dot(moved, moved)[:, 0], abs(objective - state.get("objective", 0)))
    state.update(residual=residual, objective=objective)
    return np.asarray(change / np.maximum(objective, 1e-30))


def admm(
    step: Step,
    state: State,
    *,
    alpha: float,
    positive: bool = False,
    sparsity: float | None = None,
    alpha_is_floor: bool = False,
    weights: Array | None = None,
    working_set: bool = True,
) -> Coded:
    """Code a batch. Each image stops on its own, so that none depends on the others.

    Parameters
    ----------
    step : Step
        The data term, with the filters and the schedule.
    state : dict of ndarray
        From the step's ``start``. Its entry ``"dual"`` is p.
    alpha : float
        The ℓ1 penalty.
    positive : bool
        Keep the codes non-negative.
    sparsity : float or int, optional
        The most non-zeros in an image's codes. As in the paper, the threshold adapts to meet it.
    alpha_is_floor : bool
        Whether that threshold may only rise above ``alpha / η``, and never fall below it.
    weights : ndarray, optional
        A factor on each code's threshold, in the layout of the codes.
    working_set : bool
        In most iterations, update only the codes that were lately non-zero or nearly so. A
        ``sparsity`` needs all the codes, and turns this off.
    """
    convolution = step.convolution
    schedule = step.schedule
    steps = schedule.steps()
    n_images = len(state["dual"])
    working_set = working_set and sparsity is None
    cell_bits = WHOLE_MAP if weights is None else 0
    codes = convolution.zeros(n_images)
    state["synthesis"] = np.zeros_like(state["dual"])
    state["weights"] = convolution.zeros(n_images, WHOLE_MAP) + 1 if weights is None else weights
    images = np.empty((n_images, *convolution.shape), convolution.dtype)
    result = Coded(codes, images, np.ones(n_images, bool))
    active = np.arange(n_images)

    for iteration in range(1, schedule.max_iter + 1):
        checkpoint()
        is_last = iteration == schedule.max_iter
        is_due = iteration % _CHECK_EVERY == 0
        checks = is_last or (is_due and schedule.tol > 0)
        stage = len(steps) - 1 if is_last else min((iteration - 1) // _CHECK_EVERY, len(steps) - 1)
        thresholds = state["weights"] * max(alpha / schedule.eta * steps[stage], 1e-12)
        if sparsity is not None:
            factors = _factor_for_count(
                convolution,
                codes,
                state["dual"],
                thresholds,
                cell_bits=cell_bits,
                step=steps[stage],
                positive=positive,
                count=count_nonzeros(sparsity, convolution),
            )
            thresholds = thresholds * np.maximum(factors, float(alpha_is_floor))

        marks = working_set and (is_due or iteration == _FIRST_MARKING)
        revisits = "marks" in state and not (marks or is_last)
        if marks:
            state["marks"] = convolution.new_marks(len(codes))
        # Only without relaxation are the stored codes exactly sparse. They must be so in a result,
        # and outside a working set.
        relaxation = 1.0 if marks or checks or iteration == 1 else _RELAXATION
        synthesis = convolution.shrink(
            codes,
            state["dual"],
            thresholds,
            cell_bits,
            step=steps[stage],
            relaxation=relaxation,
            positive=positive,
            marks=state["marks"] if marks or revisits else None,
            revisit=revisits,
        )
        moved = synthesis - state["synthesis"]
        step.update(state, synthesis + moved, stage, relaxation)
        state["synthesis"] += relaxation * moved
        if not checks:
            continue

        converged = _relative_change(step, state, codes, synthesis, alpha) < schedule.tol
        converged &= stage == len(steps) - 1
        finished = converged | is_last
        if finished.any():
            rows = active[finished]
            if codes is not result.codes:
                result.codes[rows] = codes[finished]
            result.images[rows] = synthesis[convolution.window][finished]
            result.converged[rows] = converged[finished]
            if finished.all():
                break
            going = np.flatnonzero(~finished)
            codes = np.take(codes, going, axis=0, out=convolution.zeros(len(going)), mode="clip")
            state = {name: value[going] for name, value in state.items()}
            active = active[going]
    return result
