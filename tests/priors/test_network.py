"""The network, against a plain convolution and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skcfa._kernels.winograd import MapConvolution, filter_gradient
from skcfa._priors.network import NetworkDenoiser, View
from skcfa._priors.network_layers import Network, random_weights
from skcfa._runtime.workers import Workers


@pytest.fixture(scope="module")
def pretrained():
    return NetworkDenoiser.pretrained()


def plain_convolution(maps, filters):
    padded, (_, h, w, _) = np.pad(maps, [(0, 0), (1, 1), (1, 1), (0, 0)]), maps.shape
    return sum(padded[:, a : a + h, b : b + w] @ filters[a, b] for a, b in np.ndindex(3, 3))


@given(st.integers(1, 3), st.integers(1, 22), st.integers(1, 22), st.sampled_from([16, 32]))
def test_winograd_is_the_plain_convolution(n, h, w, depth):
    rng = np.random.RandomState(0)
    maps, filters, other = (
        rng.randn(n, h, w, depth),
        rng.randn(3, 3, depth, 16),
        rng.randn(n, h, w, 16),
    )
    layer, expected = MapConvolution(filters), plain_convolution(maps, filters)
    assert_allclose(layer.added(maps, other), expected + other, atol=1e-9)
    assert_allclose(layer.masked(maps, other), expected * (other > 0), atol=1e-9)
    limits, levels = rng.rand(16), rng.rand(n, h, w, 1)
    cut = np.maximum(expected - limits * levels, 0)
    assert_allclose(layer.thresholded(maps, limits, levels), cut, atol=1e-9)
    product = np.vdot(expected, other)
    assert np.vdot(filter_gradient(maps, other), filters) == pytest.approx(product)
    back = MapConvolution(filters[::-1, ::-1].swapaxes(2, 3)).added(other, 0 * maps)
    assert np.vdot(back, maps) == pytest.approx(product)


def test_gradient_of_every_weight_matches_finite_differences():
    rng = np.random.RandomState(0)
    weights = {k: np.float64(v) for k, v in random_weights((16,) * 3, (2, 2, 1), rng).items()}
    images, by_result, levels = rng.randn(2, 8, 16), rng.randn(2, 8, 16), rng.rand(2, 8, 16)
    network, tape, gradient = Network(weights), [], {k: 0 * v for k, v in weights.items()}
    assert_allclose(network(images, levels, tape), network(images, levels))
    network.backward(tape, by_result, gradient)
    for name, values in weights.items():
        change = 1e-7 * rng.randn(*values.shape)
        up, down = (Network(weights | {name: values + s * change})(images, levels) for s in (1, -1))
        assert np.vdot(gradient[name], change) == pytest.approx(
            np.vdot(up - down, by_result) / 2, 1e-4
        )


def noisy_crop(photo, side):
    clean = photo[None, 40 : 40 + side, 40 : 40 + side, 1]
    return clean, np.float32(clean + 0.1 * np.random.RandomState(0).randn(*clean.shape))


@given(st.floats(1e-3, 1e3), st.floats(-5, 5))
def test_it_follows_scale_and_offset(pretrained, photo, scale, offset):
    _, noisy = noisy_crop(photo, 16)
    moved = pretrained.network(scale * (noisy + offset), np.float32(0.1 * scale))
    assert_allclose(moved / scale - offset, pretrained.network(noisy, np.float32(0.1)), atol=2e-4)


def test_pretrained_weights_denoise_and_tiles_and_cores_do_not_show(pretrained, photo, monkeypatch):
    clean, noisy = noisy_crop(photo, 128)
    problem = noisy, np.full_like(noisy, 0.1)
    whole = next(Workers(1).map(pretrained.denoise_planes, [problem], tuple))
    assert np.std(whole - clean) < 0.065
    assert_array_equal(next(Workers(2).map(pretrained.denoise_planes, [problem], tuple)), whole)
    monkeypatch.setattr("skcfa._priors.network._TILE", 48)
    assert 0 < np.std(pretrained.denoise_planes(*problem) - whole) < 5e-4


@given(st.integers(0, 20), st.integers(1, 5), st.integers(4, 20), st.booleans())
def test_every_view_can_be_undone(number, channels, side, frames):
    images = np.random.RandomState(0).rand(2, channels, side, 9)
    view = View(images, number, False, frames)
    assert not np.any(np.remainder(view.planes(images).shape[1:], 8))
    assert_allclose(view.images(view.planes(images)), images, atol=1e-12)
