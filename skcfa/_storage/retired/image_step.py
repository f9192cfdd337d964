"""The ADMM step of the sparse prior: ``x = mean + T z + e``, with e Gaussian and priors on x."""

from collections.abc import Callable

import numpy as np

from skcfa._dictionary.admm import Settings, State
from skcfa._dictionary.preconditioner import Preconditioner
from skcfa._dictionary.split_step import SplitStep
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array
from skcfa._storage.retired.background import Background
from skcfa._storage.retired.noise import GaussianNoise, ProportionalNoise
from skcfa.sensing._sensor import Sensor


class ImageStep(SplitStep):
    """Its estimate is x, with a ``blend`` of the first. It stops when x settles."""

    def __init__(
        self,
        preconditioner: Preconditioner,
        settings: Settings,
        noise: GaussianNoise | ProportionalNoise,
        background: Background,
        bounds: ValueRange,
        image_step: float,
        blend: float,
    ) -> None:
        super().__init__(preconditioner, settings, image_step)
        self._noise, self._background, self._bounds, self._blend = noise, background, bounds, blend

    def begin(self, data: Array, sensor: Sensor, estimate: Array, mean: Array) -> State:
        """Return the first state."""
        #: For each image, the size of the measurements' dual, and its cosine with a flat image.
        self.duals = np.zeros((len(data), 2))
        variance = self._noise.start(data, sensor)
        state = self.start(data, self._bounds.project(estimate), mean, variance)
        return state | {"first": estimate, "first variance": variance, "row": np.arange(len(data))}

    def refresh(self, state: State) -> None:
        if self._background.weight:
            image = self._bounds.project(state["image"][self.convolution.window])
            state["background"] = self._image_step * self._background.weights(image)

    def _prox(self, state: State, images: Array) -> Array:
        if self._background.weight:
            images = self._background.prox(images, state["background"])
        state["estimate"] = self._bounds.project(images)
        return state["estimate"]

    def update(
        self, state: State, ahead: Array, sensor: Sensor | None, stage: int, relaxation: float
    ) -> None:
        assert sensor is not None
        model, owed, q = state["mean"] + ahead, None, state["q"]
        for left in reversed(range(self.settings.stride)):
            change = self._pass(state, model, owed, sensor, stage, relaxation)
            # The codes have yet to answer the change, so a later pass must not make it again.
            owed = self._basis.grams[stage](change) if left else None
            size = state["dual_norm"] = np.sqrt(row_dot(q, q) / q.shape[1])
            state["variance"] = self._noise.update(state["variance"], size, self._image_step)

    def change(
        self, state: State, penalty: Callable[[], Array], synthesis: Array, sensor: Sensor | None
    ) -> Array:
        assert sensor is not None
        pull = sensor.adjoint(state["q"])
        size = np.sqrt(pull[0].size * row_dot(pull, pull)) + 1e-20
        lift = row_dot(pull, np.ones_like(pull)) / size
        self.duals[state["row"]] = np.hstack([state["dual_norm"], lift])
        moved = state["estimate"] - state.get("previous", np.inf)
        state["previous"] = state["estimate"]
        return np.asarray(np.sqrt(row_dot(moved, moved)[:, 0] / moved[0].size))

    def images(self, state: State, synthesis: Array, sensor: Sensor | None) -> Array:
        assert sensor is not None
        step, variance = self._image_step, state["variance"]
        # The first estimate takes the measurements as exact, so unforeseen noise lowers its share.
        excess = np.maximum(variance - state["first variance"], 0)[..., None, None]
        blend = self._blend * step / (step + excess)
        estimate = state["estimate"] + blend * (state["first"] - state["estimate"])
        missed = state["data"] - sensor.forward(estimate) - variance * state["q"]
        return self._bounds.project(estimate + sensor.back_project(missed, variance / step))
