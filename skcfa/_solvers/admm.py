"""The ADMM loop, which every problem shares.

Written in its dual variable p, an image, an ADMM iteration for ``f(T z) + λ‖z‖₁`` is::

    z' = soft(z + Tᵀp / η, λ / η)
    p' = p + K (what the model leaves unexplained at 2z' - z)

A ``Step`` supplies the second line. With K the exact inverse of ``T Tᵀ / η`` plus the covariance
of the error, these are the textbook iterates; with a smaller K they are the preconditioned
primal-dual method, which has the same fixed points. The codes are the only large state.

``eta`` sets the units: p is held divided by the last η, so that the usual step is 1.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcfa._convolution.operator import WHOLE_MAP, Convolution, blur_cells
from skcfa._geometry import row_dot
from skcfa._parallel import checkpoint
from skcfa._typing import Array
from skcfa.sensing._sensor import Sensor

State = dict[str, Array]  # Every entry has one row per image.

_CHECK_EVERY = 10
_REFRESH_EVERY = 5
_MOST_STAGES = 6
_CELL_BITS = 2


@dataclass(frozen=True)
class Settings:
    """The penalty on the codes, and how long to iterate."""

    alpha: float
    eta: float
    first_eta: float | None = None  # Where a schedule starts.
    sparsity: float | None = None
    alpha_is_floor: bool = False  # Whether the threshold that sparsity sets may not go below λ/η.
    positive: bool = False
    max_iter: int = 100
    tol: float = 0.0
    relaxation: float = 1.8

    @property
    def threshold(self) -> float:
        """λ / η."""
        return self.alpha / self.eta

    def steps(self) -> list[float]:
        """Return last η / current η for each run of ten iterations; the last value then holds."""
        stages = min(self.max_iter // (2 * _CHECK_EVERY) + 2, _MOST_STAGES)
        if self.first_eta in (None, self.eta):
            return [1.0]
        return [float(step) for step in np.geomspace(self.eta / self.first_eta, 1, stages)]


class Solution(NamedTuple):
    """What a solver found for each image."""

    codes: Array
    images: Array
    converged: Array
    #: The size of the dual variable of the measurements, where there is one.
    pressure: Array


class Step(ABC):
    """The quadratic half of an iteration. It holds factorisations, and nothing of any image."""

    convolution: Convolution
    settings: Settings
    #: Thresholds halve where the neighbouring codes have this mean size; 0 leaves them alone.
    neighbours = 0.0

    @abstractmethod
    def update(
        self, state: State, ahead: Array, sensor: Sensor | None, stage: int, relaxation: float
    ) -> None:
        """Advance ``state``, given ``ahead = T (2z' - z)``."""

    @abstractmethod
    def misfit(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        """Return the residual, of which the objective holds half the square."""

    def refresh(self, state: State) -> None:  # noqa: B027  # Most steps have no weights.
        """Update whatever weights depend on the estimate."""

    def images(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        """Return the estimate."""
        return synthesis[self.convolution.window]

    def change(self, state: State, codes: Array, synthesis: Array, sensor: Sensor | None) -> Array:
        """Return the objective's relative movement since the last call, to compare with ``tol``."""
        misfit = self.misfit(state, synthesis, sensor).astype(np.float64)
        sizes = self.convolution.activity(codes, _CELL_BITS).reshape(len(codes), -1)
        penalty = sizes.sum(axis=1, dtype=np.float64)
        objective = row_dot(misfit, misfit)[:, 0] / 2 + self.settings.alpha * penalty
        # The objective does not fall steadily, so it could pass its old value by chance.
        moved = misfit - state.get("misfit", np.inf)
        change = np.maximum(row_dot(moved, moved)[:, 0], abs(objective - state.get("objective", 0)))
        state.update(misfit=misfit, objective=objective)
        return np.asarray(change / np.maximum(objective, 1e-30))


def count_nonzeros(sparsity: float, convolution: Convolution) -> int:
    """Return the most non-zeros that ``sparsity``, a count or a share, allows."""
    if isinstance(sparsity, int | np.integer):
        return int(sparsity)
    entries = np.prod(convolution.filters.shape[:2]) * np.prod(convolution.code_shape)
    return int(sparsity * entries + 1e-9)


def _limit_count(
    step: Step, codes: Array, dual: Array, thresholds: Array, cell_bits: int, length: float
) -> Array:
    """Scale each image's thresholds so that ``sparsity`` codes pass them: the paper's rule."""
    convolution, settings = step.convolution, step.settings
    assert settings.sparsity is not None
    # The same kernel with no threshold gives, to the last bit, the values that will be cut.
    values = convolution.copy(codes)
    convolution.shrink(values, dual, 0 * thresholds, cell_bits, step=length, synthesize=False)
    values = np.maximum(values, 0) if settings.positive else np.abs(values)
    rows, columns = (np.arange(side) >> cell_bits for side in convolution.code_shape)
    values /= thresholds[:, :, rows][:, :, :, columns] if cell_bits != WHOLE_MAP else thresholds
    ratios = values.reshape(len(codes), -1)
    dropped = ratios.shape[1] - count_nonzeros(settings.sparsity, convolution) - 1
    factor = np.zeros(len(codes), ratios.dtype)
    if dropped >= 0:
        ratios.partition(dropped, axis=1)
        factor = ratios[:, dropped] * (1 + 4 * np.finfo(ratios.dtype).eps)
    factor = np.maximum(factor, float(settings.alpha_is_floor))
    return np.asarray(thresholds * factor.reshape(-1, 1, 1, 1, 1))


def solve(step: Step, state: State, sensor: Sensor | None = None) -> Solution:
    """Run ADMM on a batch, from the step's first state, in which ``"dual"`` is p.

    The state may bring ``"weights"``, a factor on each code's threshold. Each image stops on its
    own, so none depends on the others.
    """
    convolution, settings = step.convolution, step.settings
    n, lengths = len(state["dual"]), settings.steps()
    cell_bits = 0 if "weights" in state else _CELL_BITS if step.neighbours else WHOLE_MAP
    codes = convolution.zeros(n)
    state["synthesis"] = np.zeros_like(state["dual"])
    state.setdefault("weights", convolution.zeros(n, cell_bits) + 1)
    active = np.arange(n)
    images = np.empty((n, *convolution.shape), convolution.dtype)
    solution = Solution(codes, images, np.zeros(n, bool), np.zeros(n))
    for done in range(1, settings.max_iter + 1):
        checkpoint()
        last = done == settings.max_iter
        check = last or (done % _CHECK_EVERY == 0 and settings.tol > 0)
        stage = len(lengths) - 1 if last else min((done - 1) // _CHECK_EVERY, len(lengths) - 1)
        if done % _REFRESH_EVERY == 1:
            step.refresh(state)
            if step.neighbours and done > 1:
                nearby = blur_cells(convolution.activity(codes, cell_bits)) / 4**cell_bits
                state["weights"] = 1 / (1 + nearby / step.neighbours)
        thresholds = state["weights"] * max(settings.threshold * lengths[stage], 1e-12)
        if settings.sparsity is not None:
            thresholds = _limit_count(
                step, codes, state["dual"], thresholds, cell_bits, lengths[stage]
            )
        # Without relaxation the stored codes are exactly the sparse ones, as a result must be.
        relaxation = 1.0 if check or done == 1 else settings.relaxation
        synthesis = convolution.shrink(
            codes,
            state["dual"],
            thresholds,
            cell_bits,
            step=lengths[stage],
            relaxation=relaxation,
            positive=settings.positive,
        )
        moved = synthesis - state["synthesis"]
        step.update(state, synthesis + moved, sensor, stage, relaxation)
        state["synthesis"] += relaxation * moved
        if not check:
            continue
        settled = step.change(state, codes, synthesis, sensor) < settings.tol
        settled &= stage == len(lengths) - 1
        finished = settled | last
        if finished.any():
            rows = active[finished]
            if codes is not solution.codes:
                solution.codes[rows] = codes[finished]
            solution.images[rows] = step.images(state, synthesis, sensor)[finished]
            solution.converged[rows] = settled[finished]
            if "pressure" in state:
                solution.pressure[rows] = state["pressure"][finished, 0]
            if finished.all():
                break
            going = np.flatnonzero(~finished)
            codes = np.take(codes, going, axis=0, out=convolution.zeros(len(going)), mode="clip")
            active, state = active[going], {name: value[going] for name, value in state.items()}
            sensor = sensor and sensor.take(going)
    return solution
