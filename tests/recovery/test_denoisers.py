"""Our denoiser in other people's solvers, and theirs in ours."""

import copy
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from skcfa import CompressiveCFATransformer, denoise, recover
from skcfa.baselines import linear_estimate
from skcfa.exceptions import UnusedParameterWarning
from skcfa.sensing import BlockSensing, ConvolutionSensing, FourierSensing, MaskSensing

SEEN = np.random.RandomState(0).rand(40, 48) < 0.5


def noisy(clean, sigma):
    return clean + sigma * np.random.RandomState(1).standard_normal(clean.shape)


def rms(errors):
    return np.sqrt(np.mean(np.abs(errors) ** 2))


def best_blur(clean, image, axes):
    """The error of the best Gaussian blur, which is chosen with the truth in hand."""
    widths = (0.3, 0.5, 0.7, 1, 1.5, 2, 3)
    return min(rms(ndimage.gaussian_filter(image, w, axes=axes) - clean) for w in widths)


def ours(image, sigma):
    return denoise(image, sigma)


@pytest.fixture(scope="module")
def scene(photo):
    return photo[50:90, 60:108].astype(np.float64)


@pytest.mark.parametrize("noise", [0.1, "auto"])
@pytest.mark.parametrize("channels", [1, slice(None)], ids=["grey", "colour"])
def test_a_picture_comes_back_better_than_from_any_blur(noise, channels, photo):
    clean = photo[30:126, 30:126, channels]
    image = noisy(clean, 0.1)
    assert rms(denoise(image, noise) - clean) < 0.95 * best_blur(clean, image, (0, 1))


@pytest.mark.parametrize("shape", [(600,), (600, 2)])
def test_a_signal_comes_back_better_than_from_any_blur(shape):
    t = np.indices(shape)[0]
    clean = np.sin(0.9 * t) * (t < 300) + 2.0 * (t > 450)
    signal = noisy(clean, 0.3)
    assert rms(denoise(signal, 0.3) - clean) < 0.8 * best_blur(clean, signal, (0,))


@given(st.floats(1e-9, 1e9), st.floats(-1000, 1000))
def test_the_result_follows_the_units(scene, scale, offset):
    image = noisy(scene[..., 0], 0.1)
    found = denoise(scale * (image + offset), scale * 0.1) / scale - offset
    assert_allclose(found, denoise(image, 0.1), atol=1e-4)


def test_integers_are_denoised_as_floats_are_and_no_noise_changes_nothing(scene):
    image = np.uint8(255 * noisy(scene, 0.05).clip(0, 1))
    assert_allclose(denoise(image, 12), denoise(image.astype(float), 12), atol=1e-2)
    assert_allclose(denoise(scene, 0), scene, atol=1e-6)


@pytest.mark.parametrize("value", [1e3, 1e9, -1e9])
def test_a_hot_pixel_stays_and_does_not_harm_the_others(value, scene):
    image = noisy(scene[..., 0], 0.05)
    expected = denoise(image, 0.05)
    image[3, 3] = value
    found = denoise(image, 0.05)
    assert found[3, 3] == pytest.approx(value, abs=0.5)
    assert_allclose(found[10:], expected[10:], atol=0.02)


def test_a_level_for_each_pixel_spares_the_quiet_half(scene):
    clean, levels = scene[..., 0], np.tile(np.repeat([0.005, 0.2], 24), (40, 1))
    errors = denoise(noisy(clean, levels), levels) - clean
    assert rms(errors[:, :20]) < 0.006
    assert rms(errors[:, 24:]) < 0.14


@pytest.mark.parametrize(
    ("image", "noise", "message"),
    [
        (np.ones((2, 9, 9, 3)), 0.1, "call denoise on each"),
        (np.ones((3, 9, 9)), 0.1, "Channels go last"),
        (np.full((9, 9), np.nan), 0.1, "NaN"),
        (np.ones((9, 9)), -1, "noise"),
        (np.ones((9, 9)), "gauss", "noise"),
        (np.ones((9, 9)), np.ones(5), "noise"),
    ],
)
def test_bad_input_is_refused_with_its_cause(image, noise, message):
    with pytest.raises(ValueError, match=message):
        denoise(image, noise)


@pytest.mark.parametrize("noise", [0.1, "auto"])
@pytest.mark.filterwarnings("ignore:1 of 20")  # A pixel of so small a digit is hard to predict.
def test_a_fitted_prior_denoises_its_own_kind_better(noise, fitted, small):
    clean = small[-20:]
    images = noisy(clean, 0.1)
    untrained = np.array([denoise(image, 0.1) for image in images])
    assert rms(fitted.denoise(images, noise) - clean) < 0.95 * rms(untrained - clean)


def test_a_brighter_image_is_not_clipped_to_the_range_of_fit(fitted, small):
    clean = small[-6:] * np.reshape([1, 3] * 3, (6, 1, 1))
    found = fitted.denoise(noisy(clean, 0.1), 0.1)
    assert found[::2].max() <= 1 < 2 < found[1::2].max()
    assert rms(found - clean) < 0.1


def test_the_fitted_denoiser_takes_images_whatever_the_input_is(fitted, small):
    camera = copy.copy(fitted).set_params(input="measurements")
    assert_array_equal(camera.denoise(small[:3], 0.1), fitted.denoise(small[:3], 0.1))
    sizes = [found.shape for found in fitted.denoise([small[0], small[1, :9]], 0.1)]
    assert sizes == [(14, 14), (9, 14)]


def test_the_papers_prior_denoises_by_alpha_and_says_so(small):
    cfa = CompressiveCFATransformer(8, 5, prior="l1", max_iter=30, random_state=0).fit(small[:100])
    clean, images = small[-10:], noisy(small[-10:], 0.2)
    assert rms(cfa.denoise(images) - clean) < 0.19
    with pytest.warns(UnusedParameterWarning, match="alpha"):
        cfa.denoise(images, 0.2)


@pytest.mark.parametrize(
    "sensing",
    [
        MaskSensing(SEEN),
        BlockSensing(np.random.RandomState(0).randn(26, 64), 8),
        ConvolutionSensing(np.eye(5) / 5, np.ones((40, 48), bool)),
    ],
    ids=lambda sensing: type(sensing).__name__,
)
def test_our_denoiser_passed_as_the_users_recovers_nearly_as_the_default_does(sensing, scene):
    clean = 200 * scene[..., 1] + 30
    y = noisy(sensing.for_shape(clean.shape) @ clean.ravel(), 0.5)
    found, info = recover(y, sensing, clean.shape, denoiser=ours, return_info=True)
    # The default also turns and shifts the image in each iteration, and gives each block a level.
    assert info.prior == "denoiser"
    assert rms(found - clean) < 1.3 * rms(recover(y, sensing, clean.shape) - clean)


@pytest.mark.parametrize("shape", [(12, 16), (12, 16, 3), (200,), (100, 2)])
def test_the_users_denoiser_gets_their_layout_and_units_and_a_number(shape):
    clean, calls = 5000 + 100 * np.sin(np.indices(shape)[0] / 9), []
    A = np.random.RandomState(0).randn(clean.size // 2, clean.size)

    def denoiser(image, sigma):
        calls.append((image.shape, type(sigma), np.median(image)))
        return ndimage.gaussian_filter1d(image, 1, axis=0, mode="nearest")

    recover(A @ clean.ravel(), A, shape, denoiser=denoiser)
    assert {call[:2] for call in calls} == {(shape, float)}
    assert calls[-1][2] == pytest.approx(np.median(clean), abs=20)


def test_the_parts_of_a_complex_scene_are_denoised_one_by_one(scene):
    clean = scene[..., 1] * np.exp(0.03j * np.arange(48))
    frequencies = np.hypot(*np.meshgrid(np.fft.fftfreq(48), np.fft.fftfreq(40)))
    sensing = FourierSensing(SEEN | (frequencies < 0.1))
    found = recover(sensing @ clean.ravel(), sensing, dtype=complex, denoiser=ours)
    zero_filled = (sensing.H @ (sensing @ clean.ravel())).reshape(40, 48) / clean.size
    assert rms(found - clean) < 0.9 * rms(zero_filled - clean)


def test_one_thread_calls_it_at_a_time_and_it_may_reuse_or_change_its_arrays(small):
    busy, buffer = threading.Lock(), np.empty((14, 14))
    A = np.random.RandomState(0).randn(120, 196)
    Y = small[:4].reshape(4, -1) @ A.T

    def careless(image, sigma):
        assert busy.acquire(blocking=False)
        buffer[:] = ours(image, sigma)
        image[:] = np.nan
        time.sleep(1e-4)
        busy.release()
        return buffer

    found = recover(Y, A, denoiser=careless, n_jobs=2)
    assert_allclose(found, recover(Y, A, denoiser=ours, n_jobs=1), atol=1e-5)
    assert rms(found - small[:4]) < rms(linear_estimate(Y, A, (14, 14)) - small[:4])


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda image: None, "None"),
        (lambda image: image[None], r"an array of shape \(1, 40, 48\)"),
        (lambda image: image * np.nan, "NaN"),
        (lambda image: image + 0j, "complex"),
    ],
)
def test_a_bad_result_is_refused_and_the_denoiser_named(result, message, scene):
    def my_filter(image, sigma):
        return result(image)

    with pytest.raises(ValueError, match=f"denoiser=my_filter returned {message}"):
        recover(scene[SEEN, 0], MaskSensing(SEEN), denoiser=my_filter)
