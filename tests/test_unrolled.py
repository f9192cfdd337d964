"""The unrolled solver: its hand-written gradient, and what training it gives."""

import numpy as np
import pytest
from skcfa._learning.unrolled import Examples, first_iterations, loss_gradient, squared_errors

from skcfa import CompressiveCFATransformer
from skcfa._learning.filters import random_filters
from skcfa._solvers.unrolled import Constants
from skcfa.sensing._sensor import Sensor


class ExactSensor(Sensor):
    """Orthonormal rows in float64, so that finite differences are accurate."""

    def __init__(self, shape, count, rng):
        self.shape, self.n_measurements = shape, count
        self.matrix = np.linalg.qr(rng.standard_normal((np.prod(shape), count)))[0].T

    def forward(self, images):
        return images.reshape(len(images), -1) @ self.matrix.T

    def adjoint(self, measurements):
        return (measurements @ self.matrix).reshape(-1, *self.shape)

    def solve(self, right, shift=0.0):
        return right / (1 + shift)


@pytest.mark.parametrize(
    "prior",
    [
        Constants(),
        Constants(low=0, high=1, has_background=True, shift=0.3),
        Constants(has_background=True, level=0.4),
    ],
    ids=["plain", "dark and noisy", "grey background"],
)
def test_backward_pass_matches_finite_differences(prior):
    rng = np.random.RandomState(0)
    shape = (2, 9, 11)
    sensor, truth = ExactSensor(shape, 60, rng), rng.rand(2, *shape)
    start = truth + 0.2 * rng.standard_normal(truth.shape)
    examples = Examples(truth, sensor.forward(truth), start)
    filters = random_filters((1, 18, 2, 3, 4), rng).astype(np.float64)
    network = {
        name: values[:4] + 0.03 * rng.standard_normal(values[:4].shape)
        for name, values in first_iterations(filters, shape, 0.03).items()
    }
    gradient = loss_gradient(network, prior, sensor, examples, 0.01)

    def loss(name, change):
        moved = {**network, name: network[name] + change}
        return np.log(squared_errors(moved, prior, sensor, examples) + 0.01).sum()

    for name in network:
        change = 1e-7 * rng.standard_normal(network[name].shape)
        expected = (loss(name, change) - loss(name, -change)) / 2
        assert np.vdot(gradient[name], change) == pytest.approx(expected, rel=1e-4), name
        assert expected != 0 or (name in ("background", "softness") and not prior.has_background)


def test_training_improves_recovery_of_new_images(digits):
    def score(steps):
        cfa = CompressiveCFATransformer(
            csr=0.2, solver="unrolled", unrolled_steps=steps, max_iter=15, random_state=0
        )
        return cfa.fit(digits[:120]).score(digits[-30:])

    assert score(30) > score(1) + 1


@pytest.mark.parametrize("mode", [{"learn_from": "measurements"}, {"input": "measurements"}])
def test_unrolled_solver_says_that_it_needs_clean_images(digits, mode):
    with pytest.raises(ValueError, match="clean images"):
        CompressiveCFATransformer(solver="unrolled", **mode).fit(digits[:20])
