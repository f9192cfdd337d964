"""Readings with uneven noise, a blur that is not quite as stated, and faulty detectors."""

import numpy as np
import pytest
from scipy import ndimage, signal
from sklearn.datasets import load_sample_image

from skcfa import CompressiveCFATransformer, recover
from skcfa.sensing import CoilSensing, ConvolutionSensing, RadonSensing

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PSF = np.outer(*[signal.windows.gaussian(9, 1.4)] * 2)
PSF /= PSF.sum()
FLOWER = load_sample_image("flower.jpg")[140:, 240:, 0] / 255
GRAIN = np.random.RandomState(0).randn(48, 48)
BLUR = ConvolutionSensing(PSF, np.ones((48, 48), bool))


def decibels(truth, found):
    return -10 * np.log10(np.mean(np.abs(found - truth) ** 2))


@pytest.mark.parametrize("quiet", [1e-3, 0])
def test_readings_that_are_known_to_be_noisy_do_no_harm(quiet, photo):
    rng, image = np.random.RandomState(0), photo[60:84, 60:84, 0]
    A, levels = rng.randn(400, 576) / 20, np.repeat([1.0, quiet], [230, 170])
    y = A @ image.ravel() + levels * rng.randn(400)
    without = recover(y[230:], A[230:], noise=quiet)
    assert decibels(image, recover(y, A, noise=levels)) > decibels(image, without) - 0.7


def test_each_image_of_a_stack_has_its_own_levels_of_noise(photo):
    rng, image = np.random.RandomState(0), photo[60:84, 60:84, 0]
    A, levels = rng.randn(250, 576) / 20, rng.uniform(0.005, 0.03, 250)
    y, scales = A @ image.ravel() + levels * rng.randn(250), np.c_[[1, 1e-4, 1e4]]
    found, info = recover(scales * y, A, noise=scales * levels, return_info=True)
    assert info.noise == pytest.approx(scales.ravel() * np.median(levels), rel=0.02)
    assert np.abs(found / scales[..., None] - found[0]).max() < 0.01


def test_a_complex_scene_goes_on_past_a_blurred_frame():
    scene = FLOWER[:64, :64] * np.exp(0.03j * np.arange(64))
    y = signal.fftconvolve(scene, PSF, "same")[8:-8, 8:-8] + 0.002 * (GRAIN + 1j * GRAIN.T)
    found, std, info = recover(y, BLUR, dtype=complex, return_std=True, return_info=True)
    assert decibels(scene[8:-8, 8:-8], found) > decibels(scene[8:-8, 8:-8], y) + 2
    assert std.shape == found.shape
    assert np.ndim(info.noise) == 0


def test_a_psf_that_is_a_pixel_off_gives_a_sharper_picture():
    scene = FLOWER[:48, :48]
    y = ndimage.convolve(scene, PSF, mode="constant", origin=1) + 0.002 * GRAIN
    assert (
        decibels(scene[1:, 1:], recover(y, BLUR)[:-1, :-1])
        > decibels(scene[1:, 1:], y[:-1, :-1]) + 2
    )


def test_bins_that_read_wrong_in_every_view_leave_no_rings(photo):
    scene = photo[48:96, 68:116, 0] * (np.hypot(*(np.indices((48, 48)) - 24)) < 22)
    scanner = RadonSensing((48, 48), np.arange(24) * 7.5)
    y = (scanner @ scene.ravel()).reshape(48, 24) + 0.05 * GRAIN[:, :24]
    sound = decibels(scene, recover(y, scanner))
    y[[15, 29]] += 0.1 * y.max()
    with pytest.warns(UserWarning, match="faulty detectors"):
        assert decibels(scene, recover(y, scanner)) > sound - 2


@pytest.mark.parametrize("shape", [(32, 32, 4), (32, 32, 1, 4)], ids=["last", "BART"])
def test_coils_that_are_held_last_get_a_hint(shape):
    with pytest.raises((ValueError, UserWarning), match="moveaxis"):
        CoilSensing.from_kspace(np.ones(shape, complex))


def test_ordinary_images_raise_no_alarm(fitted, small):
    assert fitted.score(small[:600]) > 25


def test_images_that_press_on_an_inferred_range_are_recovered_without_it(photo, small):
    tiles = 0.3 + 0.7 * photo[:140, :196, 1].reshape(10, 14, 14, 14).swapaxes(1, 2).reshape(
        -1, 14, 14
    )
    cfa = CompressiveCFATransformer(8, 5, csr=0.5, max_iter=10, random_state=0).fit(tiles)
    unfitted = recover(cfa.measure(small[:10]), cfa.sensing_)
    assert decibels(small[:10], cfa.reconstruct(small[:10])) > decibels(small[:10], unfitted) - 2
