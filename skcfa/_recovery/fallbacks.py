"""Two solvers that need no denoiser, for the images on which a denoiser fails."""

from collections.abc import Callable

from skcfa._noise.estimate import with_law
from skcfa._noise.held_out import HeldOut
from skcfa._noise.interval import plausible_levels
from skcfa._noise.model import NoiseModel
from skcfa._priors.stationary import Stationary
from skcfa._priors.total_variation import TotalVariation
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.first_estimate import first_estimate
from skcfa._recovery.primal_dual import primal_dual
from skcfa._recovery.solution import Solution
from skcfa._runtime.geometry import image_std
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

_PEAK = 4  # An image's peak, in its standard deviations.
_SLOPE = 0.4  # The typical difference of neighbours in those units: the Laplace prior's scale.
_VARIATION_STEPS = 800


def _estimate_twice(
    estimate: Callable[[Array, Sensor, Array], Array],
    data: Array,
    sensor: Sensor,
    noise: NoiseModel,
) -> Solution:
    """Run ``estimate(data, sensor, sigma)`` with measurements held out, and then with them all.

    The first run's error bounds the noise for the second.
    """
    held = HeldOut(data, sensor, just_enough=True)
    interval = plausible_levels(with_law(noise, data, sensor), data, held)
    trial = estimate(held.data, held.sensor, interval.low)
    sigma = interval.below(held, trial).provisional
    return Solution.of(trial).judged(held, sigma)._replace(images=estimate(data, sensor, sigma))


def adaptive_spectrum(
    data: Array, sensor: Sensor, noise: NoiseModel, *, bounds: ValueRange
) -> Solution:
    """Recover signals with a Gaussian prior that has their own spectrum. It suits pure tones."""

    def estimate(data: Array, sensor: Sensor, sigma: Array) -> Array:
        return bounds.project(first_estimate(data, sensor, sigma))

    return _estimate_twice(estimate, data, sensor, noise)


def least_variation(
    data: Array, sensor: Sensor, noise: NoiseModel, *, bounds: ValueRange
) -> Solution:
    """Recover images by total variation (Rudin, Osher and Fatemi, 1992), which cannot diverge."""

    def estimate(data: Array, sensor: Sensor, sigma: Array) -> Array:
        start = Stationary().denoised(data, sensor, sigma)
        std = image_std(start)
        return primal_dual(
            data,
            sensor,
            prior=TotalVariation(),
            start=start,
            max_iter=_VARIATION_STEPS,
            weight=sigma[..., None, None] ** 2 / (_SLOPE * std),
            peak=_PEAK * std,
            bounds=bounds,
        )

    return _estimate_twice(estimate, data, sensor, noise)
