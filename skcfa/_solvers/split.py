"""The step for the adaptive prior, and for any sensing at any size.

The model is ``y = A x + noise`` and ``x = centre + T z + e``, with e Gaussian of covariance g·C,
x within a range, and a reweighted ℓ1 penalty that draws x to its background. The image x is a
variable of its own, with one dual, p, for the model and one, q, for the measurements. So the
sensing is needed only as A, Aᵀ and (A Aᵀ + shift)⁻¹, and the factorisation does not depend on it.
"""

from dataclasses import dataclass

import numpy as np

from skcfa._geometry import blur, row_dot
from skcfa._solvers.admm import Settings, State, Step
from skcfa._solvers.gaussian import Gaussian, Metric
from skcfa._typing import Array
from skcfa.sensing._sensor import Sensor


@dataclass(frozen=True)
class Prior:
    """The adaptive prior's weights, for images whose peak is 1, in the units where η is 1."""

    low: float = -np.inf
    high: float = np.inf
    gaussian: float = 0.0  # g.
    freedom: float = 1.0  # The step of x: the reciprocal of its ADMM penalty.
    trust: float = 0.0  # How far the centre moves to the first estimate.
    neighbours: float = 0.0
    background: float = 0.0
    pull: float = 0.0  # The weight of the penalty on leaving the background.
    spread: float = 0.6  # The blur, in pixels, of the image that reweights that penalty.
    softness: float = 0.03  # The distance from the background at which its weight halves.
    variance: float = 0.0  # Of the noise.
    # With a bound on the size of q, the misfit is paid for by its norm and not its square. Like
    # the square-root lasso's, that weight suits every level of noise, and is exact without any.
    noise_bound: float = np.inf
    horizon: float = np.inf  # Iterations past which the images gain nothing, or get worse.
    slack: float = 1.0  # A factor on ``tol``: a rough recovery need not settle as finely.
    # The first estimate's share in the result. The solver finds the likeliest image, and the mean
    # image, which has the least squared error, lies between the two.
    blend: float = 0.0


class SplitStep(Step):
    """With ``prior=None`` this solves the paper's objective, and the estimate is ``T z``."""

    def __init__(
        self, metric: Metric, gaussian: Gaussian, prior: Prior | None, settings: Settings
    ) -> None:
        self.convolution, self.settings = metric.convolution, settings
        self._metric, self._gaussian = metric, gaussian
        self._adaptive, self._prior = prior is not None, prior or Prior()
        self.neighbours = self._prior.neighbours

    def _pad(self, images: Array) -> Array:
        (_, h, w), (_, height, width) = self.convolution.shape, self.convolution.grid
        top, left = (part.start or 0 for part in self.convolution.window[1:])
        margins = [(0, 0), (0, 0), (top, height - h - top), (left, width - w - left)]
        return np.pad(images.astype(np.float32), margins, "symmetric")

    def start(self, data: Array, sensor: Sensor, estimate: Array) -> State:
        """Return the first state for some measurements and a first estimate of their images."""
        prior, metric = self._prior, self._metric
        image = self._pad(np.clip(estimate, prior.low, prior.high))
        centre = self._pad(self._gaussian.centre(estimate, prior.trust, prior.background))
        coefficients = metric.inverses[0](metric.forward(image - centre))
        variance = prior.variance if self._adaptive else self.settings.eta * sensor.column_energy
        return {
            "data": data,
            "image": image,
            "first": estimate,
            "centre": centre,
            "coefficients": coefficients,
            "dual": metric.inverse(coefficients).copy(),
            "q": np.zeros_like(data),
            "variance": np.full((len(data), 1), variance, np.float32),
        }

    def refresh(self, state: State) -> None:
        prior = self._prior
        if prior.pull:
            image = np.clip(state["image"][self.convolution.window], prior.low, prior.high)
            distance = blur(np.abs(image - prior.background), prior.spread)
            state["pull"] = (
                prior.freedom * prior.pull * prior.softness / (distance + prior.softness)
            )

    def update(
        self, state: State, ahead: Array, sensor: Sensor | None, stage: int, relaxation: float
    ) -> None:
        assert sensor is not None
        prior, metric, window = self._prior, self._metric, self.convolution.window
        freedom, q = prior.freedom, state["q"]
        image = state["image"] - freedom * state["dual"]
        inside = image[window] + sensor.adjoint(freedom * q)
        if prior.pull:
            inside -= np.maximum(
                np.minimum(inside - prior.background, state["pull"]), -state["pull"]
            )
        image[window] = state["estimate"] = np.clip(inside, prior.low, prior.high, out=inside)

        moved = image - state["image"]
        image += moved
        shift = state["variance"] / freedom
        missed = state["data"] - sensor.forward(image[window]) - state["variance"] * q
        image -= state["centre"]
        image -= ahead
        image[window] += sensor.adjoint(sensor.solve(missed, shift))
        change = metric.change(metric.forward(image), state["coefficients"], stage)
        dual_change = metric.inverse(change)

        q += relaxation * sensor.solve(
            missed / freedom + sensor.forward(dual_change[window]), shift
        )
        state["coefficients"] += relaxation * change
        state["dual"] += relaxation * dual_change
        state["image"] += relaxation * moved
        state["pressure"] = np.sqrt(row_dot(q, q) / q.shape[1])
        if np.isfinite(prior.noise_bound):
            excess = np.minimum(state["pressure"] / prior.noise_bound - 1, 1)
            state["variance"] = np.maximum(
                state["variance"] + 0.25 * (freedom + state["variance"]) * excess, 0
            )

    def misfit(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        assert sensor is not None
        misfit = state["data"] - sensor.forward(synthesis[self.convolution.window])
        return np.asarray(misfit / np.sqrt(sensor.column_energy))

    def change(self, state: State, codes: Array, synthesis: Array, sensor: Sensor | None) -> Array:
        if not self._adaptive:
            return super().change(state, codes, synthesis, sensor)
        # Reweighting leaves no one objective, so watch the estimate: its root mean square move.
        moved = state["estimate"] - state.get("previous", np.inf)
        state["previous"] = state["estimate"]
        return np.asarray(np.sqrt(row_dot(moved, moved)[:, 0] / moved[0].size) / self._prior.slack)

    def images(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        if not self._adaptive:
            return super().images(state, synthesis, sensor)
        assert sensor is not None
        prior = self._prior
        # The first estimate takes the measurements as exact, so unforeseen noise lowers its share.
        excess = np.maximum(state["variance"] - prior.variance, 0)[..., None, None]
        blend = prior.blend * prior.freedom / (prior.freedom + excess)
        estimate = state["estimate"] + blend * (state["first"] - state["estimate"])
        missed = state["data"] - sensor.forward(estimate) - state["variance"] * state["q"]
        correction = sensor.adjoint(sensor.solve(missed, state["variance"] / prior.freedom))
        return np.asarray(np.clip(estimate + correction, prior.low, prior.high))
