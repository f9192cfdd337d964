"""Default settings on detectors as people have them, beside the same call with the truth stated."""

import pickle
import warnings
from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, signal
from sklearn.datasets import load_sample_image

from skcfa import CompressiveCFATransformer, denoise, recover
from skcfa.exceptions import RecoveryWarning
from skcfa.sensing import ConvolutionSensing, MaskSensing, RadonSensing, WalshSensing

FLOWER = load_sample_image("flower.jpg")[100:228, 200:328, 1] / 255
with np.load(files("skcfa.datasets") / "nuclei_crop.npz") as stored:
    NUCLEI = ndimage.gaussian_filter(stored["image"][:96, :96].astype(float), 1)
CELLS = ((NUCLEI - np.median(NUCLEI)) / np.ptp(NUCLEI)).clip(0)
BELL = np.outer(*[signal.windows.gaussian(7, 1.1)] * 2)


def decibels(truth, found):
    return -10 * np.log10(np.mean((found.reshape(truth.shape) - truth) ** 2) + 1e-5)


def white(shape, seed=0):
    return np.random.RandomState(seed).standard_normal(shape)


def measure(A, images):
    return (A @ images.reshape(len(images), -1).T).T


def in_situ(A, Y, shape, **options):
    options = {"input": "measurements", "max_iter": 5, "random_state": 0} | options
    return CompressiveCFATransformer(4, sensing=A, image_shape=shape, **options).fit(Y)


SENSINGS = {
    "pixels": lambda side: MaskSensing(np.ones((side, side), bool)),
    "mask": lambda side: MaskSensing(white((side, side), 1) < 0),
    "blur": lambda side: ConvolutionSensing(BELL / BELL.sum(), np.ones((side, side), bool)),
    "scan": lambda side: RadonSensing((side, side), np.arange(12) * 15.0),
    "mirrors": lambda side: 1.0 * (white((side**2 // 4, side**2), 1) > 0),
    "smooth patterns": lambda side: (
        ndimage.gaussian_filter(np.abs(white((150, side, side), 1)) ** 4, (0, 2, 2))
    ).reshape(150, -1),
}


def exact(y, rng):
    return y, 0.0


def read_noise(y, rng):
    level = 0.15 * y.std()
    return y + level * rng.randn(len(y)), level


def photon_counter(y, rng):
    photon = (0.2 * y.std()) ** 2 / y.mean()
    return photon * rng.poisson(np.maximum(y, 0) / photon), "poisson"


def converter(y, rng):
    y, level = read_noise(y, rng)
    step = np.ptp(y) / 200
    return step * np.round(y / step), level


@settings(max_examples=40)
@given(
    st.sampled_from(sorted(SENSINGS)),
    st.sampled_from([16, 24, 40]),
    st.sampled_from([exact, read_noise, photon_counter, converter]),
    st.integers(0, 80),
)
@pytest.mark.filterwarnings("ignore::skcfa.exceptions.RecoveryWarning")
def test_auto_is_close_to_the_stated_truth(name, side, detector, place):
    sensing, truth = SENSINGS[name](side), FLOWER[place:, place:][:side, :side]
    y, noise = detector(sensing @ truth.ravel(), np.random.RandomState(place))
    auto, stated = (
        min(decibels(truth, recover(y, sensing, truth.shape, noise=n)), 42) for n in ("auto", noise)
    )
    assert auto > stated - 2.5


def test_exact_texture_through_a_mask_is_kept():
    roofs = load_sample_image("china.jpg")[110:190, 210:290, 0] / 255
    seen = white(roofs.shape) < 0
    assert_allclose(recover(roofs[seen], MaskSensing(seen))[seen], roofs[seen], atol=5e-3)


def test_a_few_exact_measurements_of_short_signals_are_kept():
    signals, A = np.cumsum(white((20, 24)), axis=1), white((19, 24), 1)
    Y = signals @ A.T
    assert np.abs(recover(Y, A, (24,)) @ A.T - Y).max() < 0.02 * Y.std()


@pytest.mark.parametrize(("gain", "offset", "read"), [(1, 0, 0), (1, 0.6, 0), (37, 400, 3)])
def test_photon_counts_need_no_flag_whatever_the_gain_and_the_offset(gain, offset, read):
    counts = np.random.RandomState(0).poisson(25 * CELLS + 0.05)
    frame = gain * counts + offset + read * white(CELLS.shape)
    stated = decibels(CELLS, denoise(counts, "poisson") / 25)
    assert decibels(CELLS, (denoise(frame) - offset) / gain / 25) > stated - 0.7
    assert stated > max(decibels(CELLS, denoise(counts / 25, n)) for n in (0.06, 0.1, 0.15))


@pytest.mark.parametrize("widths", [(0.7, 0.7), (0, 0.5)], ids=["grain", "along the rows"])
def test_noise_that_neighbours_share_is_removed(widths):
    grain = ndimage.gaussian_filter(white(CELLS.shape), widths)
    frame = CELLS + 0.05 * grain / grain.std()
    assert decibels(CELLS, denoise(frame)) > decibels(CELLS, denoise(frame, 0.05))


@pytest.mark.parametrize("stated", [False, True], ids=["found", "stated"])
def test_each_channel_has_its_own_scale_and_noise(stated):
    truth = np.dstack([CELLS, CELLS.T[::-1], FLOWER[:96, :96]])
    scales, levels = np.array([1, 1e-3, 0.4]), np.array([0.03, 0.1, 0.15])
    frame = scales * (truth + levels * white(truth.shape))
    noise = np.ravel(scales * levels + 0 * truth) if stated else "auto"
    together = recover(frame.ravel(), MaskSensing(truth >= 0), noise=noise) / scales
    for c in range(3):
        alone = denoise(frame[..., c]) / scales[c]
        assert decibels(truth[..., c], together[..., c]) > decibels(truth[..., c], alone) - 1.5


def test_a_grey_frame_saved_in_colour_gives_what_the_grey_one_does():
    frame = CELLS + 0.06 * white(CELLS.shape)
    in_colour = denoise(np.dstack([frame] * 3))[..., 1]
    assert decibels(CELLS, in_colour) > decibels(CELLS, denoise(frame)) - 0.7


def test_a_drawing_through_a_mask_is_exact():
    drawing = 1.0 * (FLOWER > 0.5)
    seen = white(drawing.shape) < 0
    assert_allclose(recover(drawing[seen], MaskSensing(seen))[seen], drawing[seen], atol=0.01)


def test_channels_of_a_recording_may_have_any_units():
    signals = ndimage.gaussian_filter1d(white((30, 64, 2)), 3, axis=1)
    A = np.kron(white((28, 64), 1), np.eye(2))

    def errors(scales, offsets):
        found = recover(measure(A, scales * signals + offsets), A, (64, 2))
        return np.median(np.std((found - offsets) / scales - signals, axis=1), axis=0)

    assert (errors([1e-3, 50], [0.02, 0]) < 1.5 * errors([1, 1], [0, 0])).all()


def test_noise_that_is_clipped_at_zero_leaves_no_grey_background():
    found = denoise((CELLS + 0.15 * white(CELLS.shape)).clip(0))
    background = ndimage.maximum_filter(CELLS, 7) < 0.02
    assert abs(np.mean((found - CELLS)[background])) < 0.02  # Clipping raises the mean by 0.06.


@pytest.mark.parametrize("name", ["mirrors", "scan"])
def test_saturated_measurements_count_as_inequalities(name):
    sensing, truth = SENSINGS[name](32), FLOWER[40:72, 40:72]
    y = sensing @ truth.ravel()
    y += 0.02 * y.std() * white(y.shape)
    whole, saturated = (
        decibels(truth, recover(np.minimum(y, np.quantile(y, top)), sensing)) for top in (1, 0.9)
    )
    assert saturated > whole - 3


def test_a_bound_at_zero_is_found_where_it_holds_and_nowhere_else(digits):
    camera, truth = WalshSensing((32, 32), 120), np.pad(digits[:6], [(0, 0), (2, 2), (2, 2)])
    assert np.mean(recover(measure(camera, truth), camera).min(axis=(1, 2)) >= 0) > 0.6
    signed = truth - 0.3 * truth[::-1, ::-1]
    assert (recover(measure(camera, signed), camera).min(axis=(1, 2)) < -0.15).all()


def test_a_fit_in_situ_finds_that_nothing_is_negative(small):
    A = white((60, 196))
    cfa = in_situ(A, measure(A, small[:80]), (14, 14))
    assert np.mean(cfa.reconstruct(measure(A, small[-10:])).min(axis=(1, 2)) >= 0) > 0.8


@pytest.mark.parametrize(
    "spoil",
    [
        lambda Y: Y + 0.4 * Y.std(),
        lambda Y: Y + 1.5 * Y.std() * np.isin(np.arange(90), [7, 50]),
        lambda Y: Y * (np.arange(90) != 7),
    ],
    ids=["dark level", "two read high", "one is stuck"],
)
def test_a_fault_of_all_captures_is_found_in_fit_and_is_stored(spoil, small):
    A = white((90, 196))
    Y = measure(A, small[:220]) + 0.05 * white((220, 90), 1)

    def quality(Y):
        cfa = pickle.loads(pickle.dumps(in_situ(A, Y[:200], (14, 14), value_range=(0, 1))))
        return decibels(small[200:220], cfa.reconstruct(Y[200:]))

    assert quality(spoil(Y)) > quality(Y) - 1


def test_a_stuck_pixel_is_left_out_but_not_of_another_sensing():
    frames = FLOWER.reshape(4, 32, 4, 32).swapaxes(1, 2).reshape(16, 32, 32)
    Y = (frames + 0.03 * white(frames.shape)).reshape(16, -1)
    Y[:, 100] = 3
    cfa = in_situ(MaskSensing(np.ones((32, 32), bool)), Y, (32, 32))
    assert cfa.reconstruct(Y[:2]).max() < 1.1
    Y[:, 100] = np.linspace(1.5, 2, 16)
    cfa.set_params(sensing=MaskSensing(np.arange(1024).reshape(32, 32) > 0))
    assert cfa.partial_fit(Y[:, :-1]).reconstruct(Y[:2, :-1]).max() > 1.3


@pytest.fixture(scope="module")
def tiles():
    return FLOWER.reshape(16, 8, 16, 8).swapaxes(1, 2).reshape(-1, 8, 8)[::2]


@pytest.fixture(scope="module")
def of_noisy_tiles(tiles):
    every = MaskSensing(np.ones((8, 8), bool))
    noisy = (tiles + 0.05 * white(tiles.shape)).reshape(-1, 64)
    return in_situ(every, noisy, (8, 8), filter_size=3), noisy


def test_the_level_of_a_set_serves_images_too_small_to_show_it(of_noisy_tiles, tiles):
    cfa, noisy = of_noisy_tiles
    assert cfa.noise_ == pytest.approx(0.05, rel=0.2)
    alone = recover(noisy[:30], cfa.sensing_)
    assert decibels(tiles[:30], cfa.reconstruct(noisy[:30])) > decibels(tiles[:30], alone)


def test_a_result_does_not_depend_on_the_noise_of_its_batch(of_noisy_tiles):
    cfa, noisy = of_noisy_tiles
    batch = np.vstack([noisy[:2], noisy[2:6] + 0.3 * white((4, 64))])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RecoveryWarning)
        assert_allclose(cfa.reconstruct(batch)[:2], cfa.reconstruct(batch[:2]), atol=1e-5)


def test_a_capture_that_refutes_the_level_of_fit_gets_its_own(of_noisy_tiles, tiles):
    cfa, _ = of_noisy_tiles
    noisier = tiles[:30] + 0.3 * white((30, 8, 8), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RecoveryWarning)
        found = cfa.reconstruct(noisier.reshape(30, -1))
    assert decibels(tiles[:30], found) > decibels(tiles[:30], noisier) + 6


@pytest.mark.slow
def test_a_fit_on_photon_counts_is_no_worse_than_none():
    truth = np.array([np.rot90(CELLS, k) for k in range(4)]).reshape(4, 2, 48, 2, 48)
    truth = truth.swapaxes(2, 3).reshape(-1, 48, 48)
    counts = np.random.RandomState(0).poisson(10 * truth).reshape(16, -1)
    every = MaskSensing(np.ones((48, 48), bool))
    fitted = in_situ(every, counts, (48, 48), max_iter=30).reconstruct(counts)
    assert decibels(truth, fitted / 10) > decibels(truth, recover(counts, every) / 10) - 0.1


def test_a_faint_picture_in_strong_noise_gets_no_warning():
    frame = CELLS + 1.5 * CELLS.std() * white(CELLS.shape)
    assert decibels(CELLS, denoise(frame)) > decibels(CELLS, frame) + 10


@pytest.mark.parametrize("cause", ["too few", "mostly noise", "not of this sensing"])
def test_a_warning_names_the_likely_cause(cause):
    truth = FLOWER[:64, :64] - FLOWER[:64, :64].mean()
    A = white((1200, 4096)) / 64
    y = A @ truth.ravel()
    if cause == "too few":
        A = A[:150]
        y = A @ white(4096, 1)
    elif cause == "mostly noise":
        y += y.std() * white(1200, 1)
    else:
        y = y[::-1]
    with pytest.warns(RecoveryWarning, match=cause):
        recover(y, A)
