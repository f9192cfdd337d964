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
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skcfa._dictionary.penalty import SparseCodes
from skcfa._kernels.convolution import Convolution
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._runtime.workers import checkpoint
from skcfa.sensing._sensor import Sensor

State = dict[str, Array]  # Every entry has one row per image.

CHECK_EVERY = 10
_REFRESH_EVERY = 5
_UNSETTLED = 3  # First iterations, in each of which the non-zeros are counted.
_CELL_BITS = 2


@dataclass(frozen=True)
class Settings:
    """The ADMM penalty, and how long to iterate."""

    eta: float
    first_eta: float | None = None  # Where a schedule starts.
    max_iter: int = 100
    tol: float = 0.0
    relaxation: float = 1.8
    most_stages: int = 6
    #: Whether the non-zeros are counted only now and then; a count costs more than an iteration.
    counts_seldom: bool = False
    #: Whether most iterations move only the codes that were lately non-zero, or nearly so.
    working_set: bool = False
    stride: int = 1  # A factor on the codes' steps, under one η: the image moves as many times.

    def steps(self) -> list[float]:
        """Return last η / current η for each run of ten iterations; the last value then holds."""
        stages = min(self.max_iter // (2 * CHECK_EVERY) + 2, self.most_stages)
        if self.first_eta in (None, self.eta):
            return [float(self.stride)]
        return [float(step) for step in np.geomspace(self.eta / self.first_eta, 1, stages)]


class Solution(NamedTuple):
    """What a solver found for each image."""

    codes: Array
    images: Array
    converged: Array
    #: Whether it blew up, so that the image is only a first estimate.
    diverged: Array
    #: A row of what the solver measured of its own error, if anything. With a denoiser: the
    #: deviations of its error and of the noise.
    errors: Array
    #: Squared errors in the measurements that it did not fit, and 0 in the others. They are scaled
    #: so that their sum is the error to expect in all. One column of zeros if it has none.
    misses: Array

    @classmethod
    def of(cls, images: Array) -> "Solution":
        """Return the solution of a solver that has no codes."""
        n = len(images)
        converged, diverged = np.ones(n, bool), np.zeros(n, bool)
        return cls(
            np.empty((n, 0)), images, converged, diverged, np.zeros((n, 2)), np.zeros((n, 1))
        )

    @classmethod
    def join(cls, parts: Iterable["Solution"]) -> "Solution":
        """Return the solutions of several batches as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Step(ABC):
    """The quadratic half of an iteration. It holds factorisations, and nothing of any image."""

    convolution: Convolution
    settings: Settings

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

    def change(
        self, state: State, penalty: Callable[[], Array], synthesis: Array, sensor: Sensor | None
    ) -> Array:
        """Return the objective's relative movement since the last call, to compare with ``tol``."""
        misfit = self.misfit(state, synthesis, sensor).astype(np.float64)
        objective = row_dot(misfit, misfit)[:, 0] / 2 + penalty()
        # The objective does not fall steadily, so it could pass its old value by chance.
        moved = misfit - state.get("misfit", np.inf)
        change = np.maximum(row_dot(moved, moved)[:, 0], abs(objective - state.get("objective", 0)))
        state.update(misfit=misfit, objective=objective)
        return np.asarray(change / np.maximum(objective, 1e-30))


def _penalty(prior: SparseCodes, convolution: Convolution, codes: Array) -> Array:
    sizes = convolution.activity(codes, _CELL_BITS).reshape(len(codes), -1)
    return np.asarray(prior.alpha * sizes.sum(axis=1, dtype=np.float64))


def solve(step: Step, prior: SparseCodes, state: State, sensor: Sensor | None = None) -> Solution:
    """Run ADMM on a batch. Each image stops on its own, so none depends on the others.

    Parameters
    ----------
    step : Step
        The data term, with the filters and the settings.
    prior : SparseCodes
        The penalty on the codes.
    state : dict of ndarray
        From the step's ``start``, with a row for each image. ``"dual"`` is p. It may bring
        ``"weights"``, shaped as the codes are: a factor on each one's threshold.
    sensor : Sensor, optional
        A, if the step has measurements.

    Returns
    -------
    Solution
        Codes of shape (n, groups, rows, columns, LANES), and images of (n, channels, h, w).
    """
    convolution, settings = step.convolution, step.settings
    n, steps = len(state["dual"]), settings.steps()
    cell_bits = 0 if "weights" in state else prior.cell_bits
    codes = convolution.zeros(n)
    state["synthesis"] = np.zeros_like(state["dual"])
    state.setdefault("weights", convolution.zeros(n, cell_bits) + 1)
    active = np.arange(n)
    images = np.empty((n, *convolution.shape), convolution.dtype)
    solution = Solution.of(images)._replace(codes=codes)
    for done in range(1, settings.max_iter + 1):
        checkpoint()
        last, due = done == settings.max_iter, done * settings.stride % CHECK_EVERY == 0
        check = last or (due and settings.tol > 0)
        stage = len(steps) - 1 if last else min((done - 1) // CHECK_EVERY, len(steps) - 1)
        if fresh := done % _REFRESH_EVERY == 1:
            step.refresh(state)
            if done > 1:
                state["weights"] = prior.reweight(convolution, codes, state["weights"])
        thresholds = state["weights"] * max(prior.alpha / settings.eta * steps[stage], 1e-12)
        if not settings.counts_seldom or fresh or done <= _UNSETTLED:
            problem = convolution, codes, state["dual"], thresholds, steps[stage]
            state["tightening"] = prior.tightening(*problem)
        thresholds = thresholds * state["tightening"]
        # Without relaxation the stored codes are exactly the sparse ones, as a result must be, and
        # as those outside a working set must.
        marking = settings.working_set and (due or done == _REFRESH_EVERY)
        revisit = "marks" in state and not (marking or last)
        exact = marking or done == 1 or (check and settings.stride == 1)
        relaxation = 1.0 if exact else settings.relaxation
        if marking:
            state["marks"] = convolution.new_marks(len(codes))
        synthesis = convolution.shrink(
            codes,
            state["dual"],
            thresholds,
            cell_bits,
            step=steps[stage],
            relaxation=relaxation,
            positive=prior.positive,
            marks=state["marks"] if marking or revisit else None,
            revisit=revisit,
        )
        moved = synthesis - state["synthesis"]
        step.update(state, synthesis + moved, sensor, stage, relaxation)
        state["synthesis"] += relaxation * moved
        if not check:
            continue
        penalty = partial(_penalty, prior, convolution, codes)
        settled = step.change(state, penalty, synthesis, sensor) < settings.tol
        settled &= stage == len(steps) - 1
        finished = settled | last
        if finished.any():
            rows = active[finished]
            if codes is not solution.codes:
                solution.codes[rows] = codes[finished]
            solution.images[rows] = step.images(state, synthesis, sensor)[finished]
            solution.converged[rows] = settled[finished]
            if finished.all():
                break
            going = np.flatnonzero(~finished)
            codes = np.take(codes, going, axis=0, out=convolution.zeros(len(going)), mode="clip")
            active, state = active[going], {name: value[going] for name, value in state.items()}
            sensor = sensor and sensor.take(going)
    return solution
