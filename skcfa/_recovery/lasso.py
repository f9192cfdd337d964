"""The paper's recovery, which minimises ``½‖y - A T z‖² + alpha ‖z‖₁`` and returns ``T z``."""

import math

from skcfa._dictionary.admm import admm
from skcfa._dictionary.coding import Eta, schedule_of
from skcfa._dictionary.dictionary import Dictionary
from skcfa._dictionary.measured_steps import ClosedFormStep, SplitStep
from skcfa._kernels.matrix import DENSE_LIMIT
from skcfa._noise.model import NoiseModel
from skcfa._recovery.solution import Solution
from skcfa._runtime.types import Array
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor

#: From measurements, ADMM converges best with this share of the η that suits clean images.
ETA_SHARE = 0.5


def lasso(
    data: Array,
    sensor: Sensor,
    noise: NoiseModel,
    *,
    dictionary: Dictionary,
    alpha: float,
    eta: Eta,
    max_iter: int,
    tol: float,
    positive: bool = False,
    sparsity: float | None = None,
    alpha_is_floor: bool = False,
) -> Solution:
    """Recover a batch by ADMM (Yuan, Pu and Carin, 2017).

    The first three arguments are those of any ``Solver``, but this objective has no use for
    ``noise``. The others are as in ``sparse_code``.
    """
    filters = dictionary.for_solver(sensor.shape[0])
    schedule = schedule_of(eta, max_iter, tol)
    kind = ClosedFormStep if math.prod(sensor.shape) <= DENSE_LIMIT else SplitStep

    def solve(rows: Array, own: Sensor) -> Solution:
        step = dictionary.memo.get((own, schedule), lambda: kind(filters, own, schedule))
        codes, images, converged = admm(
            step,
            step.start(rows),
            alpha=alpha,
            positive=positive,
            sparsity=sparsity,
            alpha_is_floor=alpha_is_floor,
        )
        return Solution.of(images)._replace(codes=codes, converged=converged)

    if sensor.shared:
        return solve(data, sensor)
    return Solution.join(solve(row, own) for row, own in each_image(data, sensor))
