"""Recovery with a denoiser as the prior. The sensing decides which solver runs."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skcfa._noise.model import NoiseModel
from skcfa._noise.posterior import PowerLawMixture
from skcfa._priors.protocols import Denoiser, GaussianPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.annealed_admm import annealed_admm
from skcfa._recovery.message_passing import GUIDED, PROBED, USUAL, message_passing
from skcfa._recovery.non_negativity import bound_wins, seems_non_negative
from skcfa._recovery.solution import Solution, has_diverged
from skcfa._runtime.geometry import image_mean, image_std
from skcfa._runtime.types import Array, Index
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
    zero: float | Array | None = None,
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
    zero : float or ndarray, optional
        The user's zero in our units, which is then tried as a lower bound.
    prior_weight : (float, float)
        The prior's weight against the data, at first and at last. At 1 it is as it was trained.
    max_iter : int, optional
        Cuts the recovery short.
    tol : float
        Message passing stops an image when an iteration moves it by less than this share of its
        standard deviation.
    """
    if not sensor.shared:
        solve = partial(
            plug_and_play,
            prior=prior,
            bounds=bounds,
            zero=zero,
            prior_weight=prior_weight,
            max_iter=max_iter,
            tol=tol,
        )
        return Solution.join(
            solve(row, own, noise.take(slice(i, i + 1)))
            for i, (row, own) in enumerate(each_image(data, sensor))
        )

    if zero is not None and np.all(bounds.low >= zero):
        zero = None
    estimate = None
    if prior.gaussian is not None and prior.gaussian.suits(sensor.shape):
        estimate = prior.gaussian.estimate(data, sensor)

    def admm(some: Index) -> Solution:
        return annealed_admm(
            data[some],
            sensor,
            noise.take(some),
            denoiser=prior.denoiser,
            bounds=bounds,
            zero=zero,
            prior_weight=prior_weight,
            max_iter=max_iter,
        )

    if leaves_white_errors(sensor) and not prior.needs_admm:
        if estimate is not None and (sensor.n_measurements <= _FEW or max_iter):
            start = bounds.project(estimate)
            schedule = GUIDED
        else:
            start = Stationary().rough(data, sensor)
            schedule = PROBED if prior.trained_in_solver else USUAL

        def passing(some: Index, bounds: ValueRange) -> Solution:
            return message_passing(
                data[some],
                sensor,
                noise,
                denoiser=prior.denoiser,
                start=start[some],
                schedule=schedule,
                bounds=bounds,
                prior_weight=prior_weight,
                max_iter=max_iter,
                tol=tol,
            )

        solution = passing(slice(None), bounds)
        failed = ~solution.converged | has_diverged(solution.images, start)
        failed |= noise.is_clipped  # Message passing cannot heed inequalities.
        some = np.flatnonzero(~failed & seems_non_negative(solution, zero))
        if zero is not None and len(some):
            bounded = passing(some, bounds.at_least(zero))
            wins = bounded.converged & bound_wins(solution.take(some), bounded, zero)
            solution.put(some[wins], bounded.take(wins))
        if failed.any():
            solution.put(failed, admm(failed))
    else:
        solution = admm(slice(None))

    if estimate is None or prior.gaussian is None:
        return solution
    change = change_to_blend(solution, prior.gaussian, bounds.project(estimate), sensor, noise)
    blend: float | Array = prior.blend
    if prior.blend_is_limit:
        # The more of their disagreement is the solver's own error, the more the Gaussian counts.
        variance = np.maximum(solution.error**2 - solution.sigma**2, 0)[..., None, None]
        share = _BLEND_PER_ERROR * variance / (image_mean(change**2) + 1e-12)
        blend = np.minimum(share, blend).astype(np.float32)
    return solution._replace(images=bounds.project(solution.images + blend * change))


def change_to_blend(
    solution: Solution, gaussian: GaussianPrior, estimate: Array, sensor: Sensor, noise: NoiseModel
) -> Array:
    """Return the change from a solution to a Gaussian's estimate, as far as that is to be trusted.

    An estimate that takes the data as exact counts only in the directions that are not measured.
    """
    change = estimate - solution.images
    if isinstance(gaussian, PowerLawMixture):
        return np.asarray(change)
    change -= sensor.back_project(sensor.forward(change))
    if noise.levels is None:  # It also counts less in noise that it was not validated in.
        change /= 1 + (solution.sigma[..., None, None] / image_std(change)) ** 4
    return np.asarray(change)
