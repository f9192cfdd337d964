"""``return_std``: it covers the true error, and shows where that is."""

import copy

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from skcfa import CompressiveCFATransformer, recover
from skcfa.plotting import plot_error_map
from skcfa.sensing import ConvolutionSensing, FourierSensing, HadamardSensing, MaskSensing

RNG = np.random.RandomState(0)
LOW = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2)) < 0.12 + 0.5 * RNG.rand(64, 64) ** 8
SENSINGS = {
    "hadamard": HadamardSensing(RNG.permutation(4096), np.arange(800)),
    "mask": MaskSensing(RNG.rand(64, 64) < 0.3),
    "fourier": FourierSensing(LOW),
    "blur": ConvolutionSensing(np.ones((3, 3)) / 9, np.ones((64, 64), bool)),
}


def check(truth, found, std):
    errors = np.abs(found - truth)
    assert 0.85 < np.mean(errors <= 2 * std) < 0.99
    local = ndimage.uniform_filter(errors**2, 5, axes=(-2, -1))
    assert stats.spearmanr(std.ravel(), local.ravel()).statistic > 0.5


@pytest.fixture(scope="module")
def skyline(photo):
    return photo[20:84, 50:114].mean(axis=2)


@pytest.mark.parametrize("name", SENSINGS)
def test_the_map_covers_the_error_in_the_users_units(name, skyline):
    sensing, truth = SENSINGS[name], 255 * skyline
    y = sensing @ truth.ravel() + np.random.RandomState(0).randn(sensing.shape[0])
    found, std, info = recover(y, sensing, (64, 64), return_std=True, return_info=True)
    check(truth, found, std)
    assert_array_equal(found, recover(y, sensing, (64, 64)))
    assert info.prior == "network"


def test_a_complex_scene_has_one_real_map(skyline):
    truth, sensing = skyline * np.exp(0.03j * np.arange(64)), SENSINGS["fourier"]
    check(truth, *recover(sensing @ truth.ravel(), sensing, dtype=complex, return_std=True))


def test_an_estimator_gives_a_map_for_each_image(fitted, small):
    truth = small[-20:]
    found, std = fitted.reconstruct(truth, return_std=True)
    check(truth, found, std)
    assert_array_equal(found, fitted.reconstruct(truth))
    measured = copy.copy(fitted).set_params(input="measurements")
    assert_allclose(measured.reconstruct(fitted.measure(truth), return_std=True)[1], std, atol=5e-3)


def test_the_papers_prior_has_one_too_at_any_size(digits):
    cfa = CompressiveCFATransformer(8, 5, prior="l1", max_iter=30, random_state=0).fit(digits[:50])
    images = [digits[-1], np.hstack(digits[-3:])]
    found, std = cfa.reconstruct(images, return_std=True)
    assert [s.shape for s in std] == [x.shape for x in images]
    assert 0.5 < np.linalg.norm(std[1]) / np.linalg.norm(found[1] - images[1]) < 2


def test_the_plot_shows_the_map_on_its_own_scale():
    std = np.arange(12.0).reshape(3, 4)
    figure = plot_error_map(1j * std[::-1], std, figure=Figure())
    assert_array_equal(figure.axes[1].images[0].get_array(), std)
    band = plot_error_map(std[0], std[1], figure=Figure()).axes[0].collections[0]
    assert band.get_paths()[0].vertices[:, 1].max() == 3 + 2 * 7
    with pytest.raises(ValueError, match=r"std\[i\]"):
        plot_error_map(std[None], std)
