"""Real captures depart from the stated sensing. The picture is right, or says that it is not."""

from copy import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal
from scipy.sparse.linalg import aslinearoperator
from sklearn.datasets import load_sample_image

from skcfa import CompressiveCFATransformer, recover
from skcfa.baselines import total_variation
from skcfa.sensing import (
    ConvolutionSensing,
    FourierSensing,
    MaskSensing,
    SnapshotSensing,
    WalshSensing,
)

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.RandomState(0)
COLOUR = ndimage.uniform_filter(load_sample_image("flower.jpg") / 255, (2, 2, 1))[
    60:220:2, 200:360:2
]
SCENE, FRAME = COLOUR[..., 1], np.s_[24:56, 24:56]
IMAGE, ALL = SCENE[FRAME], np.ones((32, 32), bool)
BELL, STREAK = np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256, np.eye(6) / 6
MATRIX, GRAIN = RNG.randn(400, 1024) / 32, RNG.randn(4096)
HALF = RNG.rand(32, 32) < 0.5
HALF[np.ix_([0, 1, -1], [0, 1, -1])] = True


def decibels(found, truth=IMAGE):
    return -10 * np.log10(np.mean(np.abs(found - truth) ** 2))


@pytest.mark.parametrize("psf", [BELL, STREAK], ids=["separable", "even and not separable"])
def test_each_scene_of_a_stack_gets_its_own_border(psf):
    camera, noise = ConvolutionSensing(psf, ALL), 0.002 * GRAIN[:1024].reshape(32, 32)
    real = signal.fftconvolve(SCENE, psf, "same")[FRAME] + noise
    simulated = signal.fftconvolve(IMAGE, psf, "same") + noise
    found = recover([simulated, real, real], camera)
    assert min(map(decibels, found)) > decibels(real) + 4
    assert_allclose(found[1], recover(real, camera))


def test_an_estimator_allows_for_the_border_too():
    camera, real = ConvolutionSensing(BELL, ALL), signal.fftconvolve(SCENE, BELL, "same")[FRAME]
    cfa = CompressiveCFATransformer(4, 3, sensing=camera, max_iter=1, random_state=0)
    cfa.fit(np.moveaxis(COLOUR[FRAME], 2, 0)).set_params(input="measurements")
    found = cfa.reconstruct([camera @ IMAGE.ravel(), real.ravel()])
    assert min(map(decibels, found)) > decibels(real) + 4


def test_each_channel_may_have_its_own_psf():
    psfs, truth = np.dstack([BELL, np.eye(5) / 5, np.eye(5)[::-1] / 5]), COLOUR[FRAME]
    camera = ConvolutionSensing(psfs, np.ones(truth.shape, bool), channel_axis=-1)
    expected = signal.fftconvolve(truth, psfs, "same", axes=(0, 1))
    assert_allclose(camera @ truth.ravel(), expected.ravel(), atol=1e-12)
    y = signal.fftconvolve(COLOUR, psfs, "same", axes=(0, 1))[FRAME]
    assert decibels(recover(y, camera), truth) > decibels(y, truth) + 4
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        ConvolutionSensing(psfs, camera.mask)
    with pytest.raises(ValueError, match="channels, the mask needs it too"):
        recover(y, ConvolutionSensing(BELL, ALL))


def test_a_lamp_that_drifts_costs_next_to_nothing():
    camera = WalshSensing((32, 32), 400, split=True)
    y, lamp = camera @ IMAGE.ravel(), 1 + 0.05 * np.sin(np.linspace(0, 2 * np.pi, 800))
    steady, drifting = (recover(g * y + 0.01 * GRAIN[:800], camera) for g in (1, lamp))
    assert decibels(drifting) > decibels(steady) - 0.5


@pytest.mark.parametrize(
    "sensing",
    [MATRIX, 1.0 * (MATRIX > 0), WalshSensing((32, 32), 400), FourierSensing(HALF)],
    ids=["gaussian", "zeros and ones", "walsh", "fourier"],
)
def test_an_offset_in_the_readings_is_found_and_left_out(sensing):
    y = sensing @ IMAGE.ravel()
    offset = np.sqrt(np.mean(np.abs(y) ** 2))
    found, info = recover([y, y + offset], sensing, return_info=True)
    assert info.offset == pytest.approx([0, offset], rel=0.05)
    assert decibels(found[1]) > decibels(found[0]) - 1.5


@pytest.mark.parametrize(
    "sensing",
    [MATRIX, aslinearoperator(MATRIX), MaskSensing(ALL)],
    ids=["matrix", "operator", "pixels"],
)
def test_a_level_for_each_reading_beats_one_for_all(sensing):
    levels = np.resize([0.002, 0.1], sensing.shape[0])
    y = sensing @ IMAGE.ravel() + levels * GRAIN[: len(levels)]
    each = recover(y, sensing, noise=levels)
    assert decibels(each) > decibels(recover(y, sensing, noise=0.07)) + 2
    assert_allclose(recover([y, y], sensing, noise=[levels, levels])[1], each, atol=1e-3)


def test_an_estimator_takes_a_level_for_each_reading(fitted, small):
    levels, truth = np.resize([0.001, 0.5], 78), small[-4:]
    Y = fitted.measure(truth) + levels * GRAIN[: 4 * 78].reshape(4, -1)
    each, one = (
        copy(fitted).set_params(input="measurements", noise=noise).reconstruct(Y)
        for noise in (levels, 0.35)
    )
    assert decibels(each, truth) > decibels(one, truth) + 2


@pytest.mark.parametrize(
    "sensing",
    [
        WalshSensing((64, 64), 1024),
        MaskSensing(np.kron(np.ones((2, 2)), HALF)),
        FourierSensing(np.fft.ifftshift(np.pad(ALL, 16))),
        ConvolutionSensing(BELL, np.ones((64, 64), bool)),
        SnapshotSensing(RNG.rand(32, 64, 2) < 0.5),
    ],
    ids=lambda sensing: type(sensing).__name__,
)
@pytest.mark.slow
def test_noise_that_is_not_told_is_found(sensing):
    shape = getattr(sensing, "image_shape", (64, 64))
    truth = np.atleast_3d(COLOUR)[: shape[0], :64, : 4096 // 64 // shape[0]].reshape(shape)
    y = sensing @ truth.ravel()
    level = 0.1 * np.sqrt(np.mean(np.abs(y) ** 2))
    real, imaginary = level * np.random.RandomState(1).randn(2, 3, len(y))
    Y = y + ((real + 1j * imaginary) / 2**0.5 if y.dtype.kind == "c" else real)
    found, info = recover(Y, sensing, return_info=True)
    told = [recover(Y, sensing, noise=factor * level) for factor in (1, 1.4)]
    losses = [
        max(decibels(x, truth) for x in xs) - decibels(z, truth)
        for z, *xs in zip(found, *told, strict=True)
    ]
    assert np.median(losses) < 0.7
    assert 0.7 < np.median(info.noise) / level < 1.5
    assert 12 < info.held_out_snr.mean() < 23


@pytest.mark.parametrize(
    "sensing",
    [MATRIX, MaskSensing(ALL), WalshSensing((32, 32), 1024)],
    ids=["matrix", "pixels", "walsh"],
)
def test_readings_out_of_order_get_one_warning(sensing):
    y = sensing @ (IMAGE - IMAGE.mean()).ravel()
    with pytest.warns(UserWarning, match="1 of 2 images do not predict .* order") as caught:
        _, info = recover([y, np.random.RandomState(0).permutation(y)], sensing, return_info=True)
    assert len(caught) == 1
    assert info.held_out_snr[1] < 2 < 10 < info.held_out_snr[0]


def test_a_spectrum_in_the_other_layout_is_named_and_can_be_declared():
    spectrum, mask = np.fft.fftshift(np.fft.fft2(IMAGE)), np.fft.fftshift(HALF)
    with pytest.warns(UserWarning, match="predict.*fftshift"):
        recover(spectrum, FourierSensing(mask))
    centred = FourierSensing(mask, centered=True)
    assert_allclose(centred @ IMAGE.ravel(), spectrum[mask])
    assert decibels(recover(spectrum, centred)) > 33


def test_a_scene_with_a_phase_is_named():
    y = np.fft.fft2(IMAGE * np.exp(2j * np.linspace(-1, 1, 32) ** 2))
    with pytest.warns(UserWarning, match="predict.*dtype=complex"):
        recover(y, FourierSensing(HALF))


def test_a_wide_gap_is_filled_from_its_surroundings():
    slope, seen = np.add.outer(np.arange(64) / 200, np.arange(64) / 100), np.ones((64, 64), bool)
    seen[6:34, 4:30] = False
    assert decibels(recover(slope[seen], MaskSensing(seen))[~seen], slope[~seen]) > 35


def test_a_lone_signal_of_tones_is_recovered():
    times, seen = np.arange(512), np.random.RandomState(0).rand(512) < 0.3
    tones = np.cos(0.31 * times) + np.sin(1.9 * times)
    assert decibels(recover(tones[seen], MaskSensing(seen)), tones) > 15


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((GRAIN[:399], MATRIX), {}),
        ((IMAGE, MATRIX), {}),
        ((IMAGE[None], MATRIX), {}),
        ((IMAGE[1:], FourierSensing(HALF)), {}),
        ((1j * GRAIN[:400], MATRIX), {}),
        ((MATRIX, GRAIN[:400]), {}),
        ((GRAIN[:400], MATRIX, IMAGE), {}),
        ((GRAIN[:400], MATRIX), {"value_range": IMAGE}),
        ((GRAIN[:400], MATRIX), {"noise": np.ones(399)}),
        ((GRAIN[:400], MATRIX), {"noise": GRAIN[:400]}),
        ((GRAIN[:400], MATRIX), {"dtype": int}),
    ],
)
def test_an_error_is_short_and_advises_nothing_that_recover_lacks(arguments, options):
    with pytest.raises(ValueError, match=r"\A(?!.*input=).{30,250}\Z"):
        recover(*arguments, **options)


def test_a_loose_upper_bound_does_not_spoil_total_variation(small):
    A = MATRIX[:100, :196]
    Y = small[:4].reshape(4, -1) @ A.T
    loose, none = (total_variation(Y, A, (14, 14), value_range=(0, top)) for top in (255, np.inf))
    assert_allclose(loose, none, atol=1e-3)
