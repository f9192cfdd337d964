"""Learning from measurements alone."""

import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals import whitened
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter

from skcfa import CompressiveCFATransformer, DeepCFATransformer, recover
from skcfa._priors.network import NetworkDenoiser
from skcfa._priors.stationary import Stationary
from skcfa._recovery.message_passing import USUAL, MessagePassing
from skcfa._recovery.training_in_solver import _crops
from skcfa.metrics import psnr
from skcfa.sensing import BlockSensing, MaskSensing

QUICK = {"n_filters": 8, "filter_size": 5, "max_iter": 30, "random_state": 0}
A = np.random.RandomState(0).standard_normal((50, 196))


def measured(images, sensing=A):
    return (sensing @ images.reshape(len(images), -1).T).T


def in_situ(sensing=A, kind=CompressiveCFATransformer, **options):
    settings = QUICK | {"value_range": (0, 1)} | options
    return kind(sensing=sensing, input="measurements", **settings)


def stripes(count, side):
    rng, (rows, columns) = np.random.RandomState(0), np.indices((side, side))
    wobble = 25 * gaussian_filter(rng.randn(count, side, side), (0, 6, 6))
    return 0.5 + 0.4 * np.sin(0.9 * rows + 0.6 * columns + wobble + 7 * rng.rand(count, 1, 1))


def test_each_step_of_message_passing_gives_the_image_plus_noise_of_the_stated_level(photo):
    rng, scene = np.random.RandomState(0), photo[None, None, 40:88, 60:108, 1]
    matrix = rng.randn(600, scene.size)
    data, sensor = whitened(measured(scene, matrix), matrix, (48, 48))
    solver, prior = MessagePassing(sensor, USUAL, False), NetworkDenoiser.pretrained()
    state, levels = solver.start(data, Stationary().rough(data, sensor), None), []
    for view in range(8):
        denoise, probe = partial(prior, view=view), np.float32(0.1 * rng.randn(*scene.shape))
        images, moved = (denoise(state.noisy + s * state.level, state.level) for s in (0, probe))
        slope = solver.mean_slope((moved - images) * probe / (0.01 * state.level))
        state = solver.step(state, images, slope)
        levels.append(state.level.item())
    noise = (state.noisy - scene)[0, 0]
    assert noise.std() == pytest.approx(levels[-1], rel=0.08)
    assert abs(np.mean(noise[1:] * noise[:-1])) < 0.1 * noise.var()
    assert levels[-1] < levels[0]


@given(st.integers(1, 300), st.integers(1, 300), st.floats(500, 9000))
def test_crops_cover_each_pixel_once_and_are_of_a_bounded_size(h, w, pixels):
    cover = np.zeros((1, 1, h, w))
    for crop in _crops((1, h, w), pixels):
        cover[crop] += 1
        assert 0 < cover[crop].size < 2 * pixels
    assert (cover == 1).all()


@pytest.mark.slow
def test_measurements_alone_teach_nearly_what_clean_images_do(small):
    cfa, new = in_situ().fit(measured(small[:400])), small[-60:]
    clean = CompressiveCFATransformer(**QUICK, sensing=A).fit(small[:400])
    found = psnr(new, cfa.reconstruct(measured(new)))
    untrained = psnr(new, recover(measured(new), A, value_range=(0, 1)))
    assert found - untrained > max(0.7 * (clean.score(new) - untrained), 5)
    assert cfa.n_iter_ == len(cfa.objective_history_) == 30


@pytest.mark.slow
def test_the_network_learns_in_situ_too(small):
    cfa = in_situ(kind=DeepCFATransformer, n_filters=(4, 4), filter_size=(3, 2), max_iter=1)
    cfa.set_params(prior="learned", unrolled_steps=60).fit(measured(small[:300]))
    new, untrained = small[-60:], recover(measured(small[-60:]), A, value_range=(0, 1))
    assert cfa.prior_ == "fine-tuned network"
    assert psnr(new, cfa.reconstruct(measured(new))) > psnr(new, untrained) + 2


@pytest.mark.slow
def test_one_large_image_behind_a_block_camera_teaches_in_crops():
    scene, blocks = stripes(1, 128), BlockSensing(np.random.RandomState(0).randn(38, 256), 16)
    cfa = CompressiveCFATransformer(**QUICK, sensing=blocks, learn_from="measurements")
    cfa.set_params(max_iter=70).fit(scene)
    untrained = recover(cfa.measure(scene), blocks, (128, 128))
    assert psnr(scene, cfa.reconstruct(scene)) > psnr(scene, untrained) + 2


@pytest.mark.parametrize("noise", [0.3, pytest.param("auto", marks=pytest.mark.slow)])
def test_noisy_images_teach_their_own_denoiser(noise):
    images, every = stripes(60, 24), MaskSensing(np.ones((24, 24), bool))
    noisy = measured(images, every) + np.random.RandomState(1).normal(0, 0.3, (60, 576))
    found = in_situ(every, noise=noise).fit(noisy[:50]).reconstruct(noisy[50:])
    untrained = recover(noisy[50:], every, noise=noise, value_range=(0, 1))
    assert psnr(images[50:], found) > psnr(images[50:], untrained) + 1.5


@pytest.mark.slow
def test_photon_counts_teach(small):
    rng, new = np.random.RandomState(0), small[-30:]
    patterns = 300.0 * (rng.rand(60, 196) < 0.5)
    counts, later = (rng.poisson(measured(X, patterns)) for X in (small[:400], new))
    found = in_situ(patterns, noise="poisson").fit(counts).reconstruct(later)
    untrained = recover(later, patterns, noise="poisson", value_range=(0, 1))
    assert psnr(new, found) > psnr(new, untrained) + 1


def test_where_nothing_is_gained_it_stops_early_and_recovers_as_recover_does(photo):
    # Trained on the held-out measurements too, the factor model would seem to win here.
    scene = photo[None, 40:104, 60:124, 1]
    cfa = CompressiveCFATransformer(**QUICK, sensing="hadamard", learn_from="measurements")
    untrained = recover(cfa.fit(scene).measure(scene), cfa.sensing_, (64, 64))
    assert (cfa.prior_, cfa.n_iter_ < 20) == ("network", True)
    assert psnr(scene, cfa.reconstruct(scene)) > psnr(scene, untrained) - 0.05


@pytest.mark.slow
def test_images_outside_the_validation_set_teach_too(small, monkeypatch):
    monkeypatch.setattr("skcfa._fitting.measured_images._MOST_VALIDATED", 40)
    few, many = (in_situ().fit(measured(small[:n])) for n in (40, 400))
    scores = [psnr(small[-60:], cfa.reconstruct(measured(small[-60:]))) for cfa in (few, many)]
    assert scores[1] > scores[0] + 1.5


def test_the_number_of_cores_does_not_show(small):
    one, two = (in_situ(max_iter=4, n_jobs=n).fit(measured(small[:40])) for n in (1, 2))
    assert_array_equal(*(cfa._model.factors.weights["coder0"] for cfa in (one, two)))


@pytest.mark.slow
def test_a_stream_goes_on_learning_and_keeps_no_images(small):
    cfa, sizes, scores = in_situ(max_iter=12), [], []
    for batch in np.split(measured(small[:1500]), 5):
        sizes.append(len(pickle.dumps(cfa.partial_fit(batch))))
        scores.append(psnr(small[-60:], cfa.reconstruct(measured(small[-60:]))))
    assert scores[-1] > scores[0] + 0.5
    assert max(sizes) < 1.6 * sizes[0]  # At most, the best weights beside the latest.


def test_one_burst_among_the_images_does_not_set_the_scale(small):
    burst = measured(small[:40]) * np.where(np.arange(40) == 3, 300, 1)[:, None]
    assert in_situ(max_iter=1, value_range=None).fit(burst).scale_ == pytest.approx(1, abs=0.3)
