"""Recovery with a denoiser as the prior. The sensing decides which solver runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcfa._noise.model import NoiseModel
from skcfa._priors.protocols import Denoiser, GaussianPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.annealed_admm import annealed_admm
from skcfa._recovery.message_passing import GUIDED, PROBED, USUAL, message_passing
from skcfa._recovery.solution import Solution, has_diverged
from skcfa._runtime.geometry import image_mean, image_std
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import leaves_white_errors
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor

_FEW = 128  # With more measurements than this, it matters little where message passing starts.
_BLEND_PER_ERROR = 1.4  # It is above 1 because the two estimates share a part of their errors.


@dataclass(frozen=True, eq=False)
class Prior:
    """What is believed about the images, and what ``fit`` saw when it recovered some."""

    denoiser: Denoiser
    #: A model of aligned images, which knows where things are as no convolution can.
    gaussian: GaussianPrior | None = None
    #: The share of the Gaussian's estimate in the result, in the directions that are not measured.
    blend: float = 0.0
    #: Whether ``blend`` was chosen without this denoiser. It is then only an upper limit, and each
    #: image gets as much of it as its own error calls for.
    blend_is_limit: bool = False
    #: Whether to use ADMM even where the sensing would allow message passing.
    needs_admm: bool = False
    #: Whether the denoiser was trained inside message passing.
    trained_in_solver: bool = False
    #: An image is unlike those of ``fit`` if its error over its standard deviation exceeds this,
    error_limit: float = np.inf
    #: or if more than this share of its pixels lie on the bounds.
    clipped_limit: float = np.inf


@np.errstate(over="ignore", invalid="ignore")  # What diverges is replaced.
def plug_and_play(
    data: Array,
    sensor: Sensor,
    noise: NoiseModel,
    *,
    prior: Prior,
    bounds: ValueRange = ValueRange(),
    prior_weight: tuple[float, float] = (1.0, 1.0),
    max_iter: int | None = None,
    tol: float = 0.0,
) -> Solution:
    """Recover a batch by message passing where that works, and otherwise by annealed ADMM.

    Parameters
    ----------
    data : ndarray of shape (n, M)
        Whitened measurements.
    sensor : Sensor
        Their sensing.
    noise : NoiseModel
        What is known of their noise, in our units.
    prior : Prior
        The denoiser, and any Gaussian model.
    bounds : ValueRange
        The range of the pixels.
    prior_weight : (float, float)
        The prior's weight against the data, at first and at last. At 1 it is as it was trained.
    max_iter : int, optional
        Cuts the recovery short.
    tol : float
        Message passing stops an image when an iteration moves it by less than this share of its
        standard deviation.
    """
    settings: dict[str, Any] = {
        "bounds": bounds,
        "prior_weight": prior_weight,
        "max_iter": max_iter,
    }
    if not sensor.shared:
        return Solution.join(
            plug_and_play(row, own, noise, prior=prior, tol=tol, **settings)
            for row, own in each_image(data, sensor)
        )

    estimate = None
    if prior.gaussian is not None and prior.gaussian.suits(sensor.shape):
        estimate = prior.gaussian.estimate(data, sensor)

    if leaves_white_errors(sensor) and not prior.needs_admm:
        if estimate is not None and (sensor.n_measurements <= _FEW or max_iter):
            start = bounds.project(estimate)
            schedule = GUIDED
        else:
            start = Stationary().rough(data, sensor)
            schedule = PROBED if prior.trained_in_solver else USUAL
        solution = message_passing(
            data,
            sensor,
            noise,
            denoiser=prior.denoiser,
            start=start,
            schedule=schedule,
            tol=tol,
            **settings,
        )
        failed = ~solution.converged | has_diverged(solution.images, start)
        if failed.any():
            again = annealed_admm(data[failed], sensor, noise, denoiser=prior.denoiser, **settings)
            for whole, part in zip(solution, again, strict=True):
                whole[failed] = part
    else:
        solution = annealed_admm(data, sensor, noise, denoiser=prior.denoiser, **settings)

    if estimate is None:
        return solution
    change = unmeasured_change(solution, bounds.project(estimate), sensor, noise)
    blend: float | Array = prior.blend
    if prior.blend_is_limit:
        # The more of their disagreement is the solver's own error, the more the Gaussian counts.
        variance = np.maximum(solution.error**2 - solution.sigma**2, 0)[..., None, None]
        share = _BLEND_PER_ERROR * variance / (image_mean(change**2) + 1e-12)
        blend = np.minimum(share, blend).astype(np.float32)
    return solution._replace(images=bounds.project(solution.images + blend * change))


def unmeasured_change(
    solution: Solution, target: Array, sensor: Sensor, noise: NoiseModel
) -> Array:
    """Return the change from a solution to a Gaussian's estimate that the sensor does not see."""
    change = target - solution.images
    change -= sensor.back_project(sensor.forward(change))
    if noise.level is None:  # The estimate takes the data as exact, so it counts less in noise.
        change /= 1 + (solution.sigma[..., None, None] / image_std(change)) ** 4
    return np.asarray(change)
