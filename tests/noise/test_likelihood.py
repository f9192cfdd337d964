"""The parts of the noise model, each against an independent reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals import whitened
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skcfa._noise.converter import expected_excess, pile_ups, variance_after_clipping
from skcfa._noise.likelihood import LEVELS, RATIOS, Variances
from skcfa._noise.posterior import PowerLawMixture
from skcfa._noise.tiles import cut_tiles


@given(st.integers(0, 1000), st.integers(0, len(RATIOS) - 1))
def test_the_likelihood_is_that_of_a_multivariate_normal(seed, ratio):
    rng = np.random.RandomState(seed)
    signal, values = rng.rand(1, 2, 12) ** 4, rng.randn(12)
    variances = Variances(signal, np.ones((1, 1, 12)), np.ones(12))
    scales, fits = (part[0, 0, 0, :, ratio] for part in variances.fit(values[None, None] ** 2))
    covariances = signal[0] / signal[0].max(axis=1, keepdims=True) + RATIOS[ratio]

    def reference(law, scale):
        return stats.norm.logpdf(values, scale=np.sqrt(scale * covariances[law])).sum()

    expected = reference(0, scales[0]) - reference(1, scales[1])
    assert fits[0] - fits[1] == pytest.approx(expected, abs=1e-2)
    assert reference(0, scales[0]) > max(reference(0, f * scales[0]) for f in (0.95, 1.05))


@given(st.integers(0, 1000), st.sampled_from([0.003, 0.03, 0.3]))
def test_the_likelihood_peaks_at_the_level_of_the_noise(seed, level):
    signal = np.geomspace(1, 1e-8, 300)
    values = np.sqrt(signal + level**2) * np.random.RandomState(seed).randn(300)
    variances = Variances(signal[None, None], np.ones((1, 1, 300)), np.ones(300))
    likelihood = variances.likelihood(values[None, None] ** 2)[0, 0, 0]
    assert LEVELS[likelihood.argmax()] == pytest.approx(level, rel=0.3)


@given(st.integers(1, 60), st.integers(30, 90), st.sampled_from([0.3, 0.7, 1.0]))
def test_tiles_are_disjoint_and_their_directions_ignore_the_mean(height, width, share):
    is_read = np.random.RandomState(0).rand(height, width) < share
    is_read[0, :12] = True
    tiles = cut_tiles(np.where(is_read, np.cumsum(is_read).reshape(is_read.shape) - 1, -1))
    assert len(np.unique(tiles.places)) == tiles.places.size
    assert 0 <= tiles.places.min() < tiles.places.max() < is_read.sum()
    directions = tiles.directions[0]
    assert_allclose(directions.T @ directions, np.eye(len(directions.T)), atol=1e-6)
    assert_allclose(directions.sum(axis=0), 0, atol=1e-6)


@given(st.floats(-6, 6), st.floats(0.01, 10))
def test_a_clipped_value_is_expected_where_a_truncated_normal_has_its_mean(z, sigma):
    expected = stats.truncnorm.mean(-z, np.inf, loc=z * sigma, scale=sigma)
    assert expected_excess(np.array(z * sigma), sigma) == pytest.approx(expected, rel=1e-6)


def test_without_noise_a_clipped_value_is_an_inequality():
    assert_allclose(expected_excess(np.array([-2.0, 0.0, 3.0]), 0.0), [0, 0, 3], atol=1e-6)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9])
def test_clipping_lowers_the_variance_as_a_simulation_shows(share):
    values = np.random.RandomState(0).randn(400_000)
    expected = np.maximum(values, np.quantile(values, share)).var()
    assert variance_after_clipping(np.array(share)) == pytest.approx(expected, rel=0.02)


def test_values_pile_up_at_limits_and_not_by_rounding():
    values = 8 * np.random.RandomState(0).randn(200, 500)
    assert pile_ups(values.round()).any(axis=1).mean() < 0.05
    clipped = values.clip(-9, 12)
    assert_array_equal(pile_ups(clipped), 1 * (values > 12) - (values < -9))


def test_the_mixture_of_power_laws_never_magnifies_noise():
    rng, times = np.random.RandomState(0), np.arange(40)
    signals = np.sin(times / 9 + 6 * rng.rand(30, 1))
    A = np.exp(-0.5 * ((times - np.linspace(0, 39, 20)[:, None]) / 4) ** 2)
    quiet, noisy = (signals @ A.T + level * rng.randn(30, 20) for level in (0.01, 0.5))
    mixture = PowerLawMixture.fit(*whitened(quiet, A, (40,)))
    for Y, most in (quiet, 0.02), (noisy, 0.25):
        assert np.std(mixture.estimate(*whitened(Y, A, (40,)))[:, 0, 0] - signals) < most
    assert np.std(quiet @ np.linalg.pinv(A).T - signals) > 10
