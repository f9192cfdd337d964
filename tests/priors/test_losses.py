"""The losses that train a denoiser: their gradients, and what Stein's estimates."""

import numpy as np
import pytest
from reference import planted_images, unit_filters

from skcfa._priors.factor_training import first_factors
from skcfa._priors.losses import _PROBE, draw_noise, stein_loss, supervised_loss
from skcfa._priors.network import NetworkDenoiser
from skcfa._priors.network_layers import Network, random_weights
from skcfa._priors.value_range import ValueRange


class ExactNetwork(NetworkDenoiser):
    """It runs in float64, which finite differences need."""

    @property
    def network(self):
        return Network(self.weights)

    def with_weights(self, weights):
        return ExactNetwork(weights)


def factors(rng, channels=1):
    return first_factors(rng.randn(1, 3, channels, 3, 3) / 3, (channels, 9, 9), rng)


@pytest.mark.parametrize("kind", ["factors", "network"])
@pytest.mark.parametrize("bounds", [ValueRange(), ValueRange(0.3, 0.7)], ids=["free", "bounded"])
@pytest.mark.parametrize("stein", [False, True], ids=["supervised", "Stein"])
def test_the_gradient_matches_finite_differences(kind, bounds, stein):
    rng = np.random.RandomState(0)
    prior = ExactNetwork(random_weights((16,) * 3, (1, 1, 1), rng))
    prior = factors(rng, 2) if kind == "factors" else prior
    weights = {name: np.float64(values) for name, values in prior.weights.items()}
    images = bounds.project(rng.rand(3, 2, 9, 7))
    levels = 0.1 + 0.2 * rng.rand(3, 1, *((9, 7) if stein else (1, 1)))

    def loss(weights, gradient=None):
        moved = prior.with_weights(weights)
        if stein:
            return stein_loss(images, levels, 5, bounds, moved, gradient).loss
        return supervised_loss(images, levels, 5, bounds, 0.01, moved, gradient)

    loss(weights, gradient := {name: 0 * values for name, values in weights.items()})
    for name, values in weights.items():
        change = 1e-7 * rng.randn(*values.shape)
        up, down = (len(images) * loss(weights | {name: values + s * change}) for s in (1, -1))
        assert np.vdot(gradient[name], change) == pytest.approx((up - down) / 2, 1e-3)


@pytest.mark.parametrize("level", [0.05, 0.3])
@pytest.mark.parametrize("bounds", [ValueRange(), ValueRange(-0.3, 0.3)], ids=["free", "bounded"])
@pytest.mark.parametrize("kind", ["untrained factors", "network"])
def test_steins_estimate_follows_the_true_error(kind, bounds, level):
    rng = np.random.RandomState(0)
    clean = np.float32(planted_images(unit_filters(rng, 2, 4, 4), 40, 48, 0.01, rng)[:, None])
    noisy, levels = clean + level * draw_noise(1, clean), np.full((40, 1, 1, 1), level, np.float32)
    prior = NetworkDenoiser.pretrained() if kind == "network" else factors(rng)
    risk = stein_loss(noisy, levels, 2, bounds, prior, None)
    probed = noisy + _PROBE * level * draw_noise(2, clean)
    found = bounds.project(prior(probed, levels * np.hypot(1, _PROBE).item(), view=2))
    assert risk.loss == pytest.approx(np.mean((found - clean) ** 2) / level**2, abs=0.03)
