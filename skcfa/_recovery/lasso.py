"""The paper's recovery: ``½‖y - A T z‖² + alpha ‖z‖₁``."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skcfa._dictionary.admm import Solution, solve
from skcfa._dictionary.closed_form_step import ClosedFormStep
from skcfa._dictionary.coding import Coding, fingerprint
from skcfa._dictionary.preconditioner import Preconditioner
from skcfa._dictionary.split_step import SplitStep
from skcfa._dictionary.stack import Stack
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.gram import Spectrum
from skcfa._kernels.matrix import DENSE_LIMIT
from skcfa._priors.stationary import Stationary
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.types import Array
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor

#: From measurements, ADMM converges best with this share of the η that suits clean images.
ETA_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class LassoRecovery:
    """The estimate is ``T z``."""

    filters: Array
    coding: Coding

    def with_dictionary(self, stack: Stack, coding: Coding, channels: int) -> "LassoRecovery":
        eta = coding.eta or self.coding.eta
        return LassoRecovery(stack.dictionary(channels), replace(coding, eta=eta))

    def with_noise(self, level: float | None) -> None:
        return None

    def with_bounds(self, bounds: ValueRange) -> "LassoRecovery":
        return self

    def __call__(self, data: Array, sensor: Sensor) -> Solution:
        if not sensor.shared:
            return Solution.join(self(*one) for one in each_image(data, sensor))
        filters, coding, shape = self.filters, self.coding, sensor.shape
        settings = coding.settings(filters)
        key = fingerprint(filters), sensor, settings
        if math.prod(shape) <= DENSE_LIMIT:
            exact = coding.memo.get(key, lambda: ClosedFormStep(filters, sensor, settings))
            return solve(exact, coding.penalty, exact.start(data, sensor), sensor)

        def factor() -> SplitStep:
            convolution = Convolution(filters, shape, padded=True)
            terms = convolution, Spectrum(convolution), 0.0, 1.0, settings.steps()
            return SplitStep(Preconditioner(*terms), settings)

        step, estimate = coding.memo.get(key, factor), Stationary().estimate(data, sensor)
        variance = np.full((len(data), 1), settings.eta * sensor.column_energy, np.float32)
        state = step.start(data, estimate, 0 * estimate, variance)
        return solve(step, coding.penalty, state, sensor)
