"""The ADMM step for any sensing at any size, and for any priors on the pixels.

The model is ``y = A x + noise`` and ``x = mean + T z + e``, with e Gaussian. The image x is a
variable of its own, with one dual, p, for the model and one, q, for the measurements. So the
sensing is needed only as A, Aᵀ and (A Aᵀ + shift)⁻¹, and the factorisation does not depend on it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from skcfa._noise.protocol import Noise
from skcfa._priors.protocols import PixelPrior, Preconditioner
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._solvers.admm import Settings, State, Step
from skcfa.sensing._sensor import Sensor


class SplitStep(Step):
    """Its estimate is ``T z``, and it stops by the objective: as the paper's problem needs."""

    def __init__(
        self,
        preconditioner: Preconditioner,
        settings: Settings,
        noise: Noise,
        priors: Sequence[PixelPrior] = (),
        image_step: float = 1.0,
    ) -> None:
        self.convolution, self.settings = preconditioner.convolution, settings
        self._basis, self._noise, self._priors = preconditioner, noise, priors
        self._image_step = image_step  # The reciprocal of the ADMM penalty on x.

    def _pad(self, images: Array) -> Array:
        (_, h, w), (_, height, width) = self.convolution.shape, self.convolution.grid
        top, left = (part.start or 0 for part in self.convolution.window[1:])
        margins = [(0, 0), (0, 0), (top, height - h - top), (left, width - w - left)]
        return np.pad(images.astype(np.float32), margins, "symmetric")

    def _project(self, images: Array) -> Array:
        for prior in self._priors:
            images = prior.project(images)
        return images

    def start(self, data: Array, sensor: Sensor, estimate: Array, mean: Array) -> State:
        """Return the first state, given a first estimate of the images and the model's mean."""
        image, mean = self._pad(self._project(estimate)), self._pad(mean)
        coefficients = self._basis.inverses[0](self._basis.forward(image - mean))
        return {
            "data": data,
            "image": image,
            "first": estimate,
            "mean": mean,
            "coefficients": coefficients,
            "dual": self._basis.inverse(coefficients).copy(),
            "q": np.zeros_like(data),
            "variance": (variance := self._noise.start(data, sensor)),
            "first variance": variance,
        }

    def refresh(self, state: State) -> None:
        image = self._project(state["image"][self.convolution.window])
        for i, prior in enumerate(self._priors):
            state[f"weights {i}"] = self._image_step * prior.weights(image)

    def update(
        self, state: State, ahead: Array, sensor: Sensor | None, stage: int, relaxation: float
    ) -> None:
        assert sensor is not None
        model, owed = state["mean"] + ahead, None
        for _ in range(self.settings.stride - 1):
            # The codes have yet to answer the change, so a later pass must not make it again.
            owed = self._basis.grams[stage](
                self._pass(state, model, owed, sensor, stage, relaxation)
            )
        self._pass(state, model, owed, sensor, stage, relaxation)

    def _pass(
        self,
        state: State,
        model: Array,
        owed: Array | None,
        sensor: Sensor,
        stage: int,
        relaxation: float,
    ) -> Array:
        """Move the image and both duals; return the change of p, before it is relaxed."""
        basis, window, step, q = self._basis, self.convolution.window, self._image_step, state["q"]
        image = state["image"] - step * state["dual"]
        inside = image[window] + sensor.adjoint(step * q)
        for i, prior in enumerate(self._priors):
            inside = prior.prox(inside, state[f"weights {i}"])
        image[window] = state["estimate"] = inside

        moved = image - state["image"]
        image += moved
        shift = state["variance"] / step
        missed = state["data"] - sensor.forward(image[window]) - state["variance"] * q
        image -= model
        image[window] += sensor.adjoint(sensor.solve(missed, shift))
        unexplained = basis.forward(image)
        if owed is not None:
            unexplained -= owed
        change = basis.change(unexplained, state["coefficients"], stage)
        dual_change = basis.inverse(change)

        q += relaxation * sensor.solve(missed / step + sensor.forward(dual_change[window]), shift)
        state["coefficients"] += relaxation * change
        state["dual"] += relaxation * dual_change
        state["image"] += relaxation * moved
        state["dual_norm"] = np.sqrt(row_dot(q, q) / q.shape[1])
        state["variance"] = self._noise.update(state["variance"], state["dual_norm"], step)
        return change

    def misfit(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        assert sensor is not None
        misfit = state["data"] - sensor.forward(synthesis[self.convolution.window])
        return np.asarray(misfit / np.sqrt(sensor.column_energy))


class ImageStep(SplitStep):
    """Its estimate is x. Reweighting leaves no one objective, so it stops when x settles."""

    #: The first estimate's share in the result. The solver finds the likeliest image, and the mean
    #: image, which has the least squared error, lies between the two.
    blend = 0.0

    def change(
        self, state: State, penalty: Callable[[], Array], synthesis: Array, sensor: Sensor | None
    ) -> Array:
        assert sensor is not None
        pull = sensor.adjoint(state["q"])
        size = np.sqrt(pull[0].size * row_dot(pull, pull)) + 1e-20
        state["lift"] = row_dot(pull, np.ones_like(pull)) / size
        moved = state["estimate"] - state.get("previous", np.inf)
        state["previous"] = state["estimate"]
        return np.asarray(np.sqrt(row_dot(moved, moved)[:, 0] / moved[0].size))

    def images(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        assert sensor is not None
        step, variance = self._image_step, state["variance"]
        # The first estimate takes the measurements as exact, so unforeseen noise lowers its share.
        excess = np.maximum(variance - state["first variance"], 0)[..., None, None]
        blend = self.blend * step / (step + excess)
        estimate = state["estimate"] + blend * (state["first"] - state["estimate"])
        missed = state["data"] - sensor.forward(estimate) - variance * state["q"]
        return self._project(estimate + sensor.adjoint(sensor.solve(missed, variance / step)))


class WatchedStep(ImageStep):
    """It never stops early, and keeps what each check found: the images, and their change."""

    checks: tuple[tuple[Array, Array], ...] = ()

    def change(
        self, state: State, penalty: Callable[[], Array], synthesis: Array, sensor: Sensor | None
    ) -> Array:
        change = super().change(state, penalty, synthesis, sensor)
        self.checks += ((self.images(state, synthesis, sensor), change),)
        return np.full_like(change, np.inf)
