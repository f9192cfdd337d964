"""Each kind of noise with each nuisance, through ``recover`` and through an estimator."""

import copy
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals import whitened
from scipy import ndimage, signal

from skcfa import CompressiveCFATransformer, recover
from skcfa._noise.converter import rounding_noise
from skcfa._noise.held_out import improves, inconsistency
from skcfa.exceptions import RecoveryWarning
from skcfa.sensing import BlockSensing, ConvolutionSensing, MaskSensing, RadonSensing, WalshSensing

PATTERNS = 1.0 * (np.random.RandomState(0).rand(250, 576) < 0.5)
SCANNER = RadonSensing((24, 24), np.arange(20) * 9.0)
PLACES = np.arange(480)
# The sensing, how its measurements are spoiled, and whether the user is told of it.
NUISANCES = {
    "spike": (PATTERNS, lambda y: y + y.mean() * (PLACES[:250] == 37), True),
    "dark level": (PATTERNS, lambda y: y + y.mean(), False),
    "spike on a dark level": (PATTERNS, lambda y: y + y.mean() * (1 + (PLACES[:250] == 9)), True),
    "dead bin": (SCANNER, lambda y: y * (PLACES // 20 != 7), True),
}


def decibels(truth, found):
    return -10 * np.log10(np.mean((found - truth) ** 2) / truth.max() ** 2)


@pytest.fixture(scope="module")
def scenes(photo):
    """Discs whose pixels give hundreds of photons."""
    tiles = photo[48:120, 60:132, 0].reshape(3, 24, 3, 24).swapaxes(1, 2).reshape(9, 24, 24)
    return 400.0 * tiles * (np.hypot(*(np.indices((24, 24)) - 12)) < 11)


@pytest.fixture(scope="module")
def model(scenes):
    cfa = CompressiveCFATransformer(4, 3, sensing=PATTERNS, max_iter=1, random_state=0)
    return cfa.fit(scenes).set_params(input="measurements")


@pytest.mark.parametrize("nuisance", NUISANCES)
@pytest.mark.parametrize("noise", ["auto", "one level", "a level for each", "poisson"])
@pytest.mark.parametrize("fitted", [False, True], ids=["recover", "estimator"])
def test_a_nuisance_costs_little_in_any_noise(nuisance, noise, fitted, scenes, model):
    (sensing, spoil, warns), truth = NUISANCES[nuisance], scenes[4]
    y = 1.0 * np.random.RandomState(1).poisson(np.maximum(sensing @ truth.ravel(), 0))
    levels = np.sqrt(np.maximum(y, y.mean() / 4))
    noise = {"one level": levels.mean(), "a level for each": levels}.get(noise, noise)

    def quality(y):
        if not fitted:
            return decibels(truth, recover(y, sensing, noise=noise))
        cfa = copy.copy(model).set_params(sensing=sensing, noise=noise)
        return decibels(truth, cfa.reconstruct([y])[0])

    sound = quality(y)
    with pytest.warns(RecoveryWarning, match="outliers") if warns else nullcontext():
        assert quality(spoil(y)) > sound - 3


@given(st.floats(1e-6, 1e6), st.integers(-1000, 1000))
def test_rounding_is_found_where_there_are_many_levels(step, start):
    rng = np.random.RandomState(0)
    rows = step * np.array(
        [start + rng.randint(99, size=300), rng.randint(2, size=300), rng.rand(300)]
    )
    assert rounding_noise(rows) == pytest.approx([step / 12**0.5, 0, 0], rel=2e-3)


def test_the_noise_that_is_found_is_at_least_the_rounding(photo):
    psf = np.eye(5) / 5
    y = np.round(255 * signal.fftconvolve(photo[:40, :40, 0], psf, "same"))
    assert len(np.unique(y)) > 32
    _, info = recover(y, ConvolutionSensing(psf, np.ones((40, 40), bool)), return_info=True)
    assert info.noise > 0.28


def test_the_comparison_seldom_follows_chance_and_sees_a_real_gain():
    old, other = np.random.RandomState(0).randn(2, 2000, 100) ** 2
    assert np.mean(improves(other, old)) == pytest.approx(0.067, abs=0.02)  # P(z > 1.5)
    assert np.mean(improves(0.4 * other, old)) > 0.9
    assert not improves(old, old).any()


def test_the_image_changes_steadily_with_the_noise_that_is_given(photo):
    scene = ndimage.gaussian_filter(photo[60:108, 60:108, 1], 1.2)
    grain = ndimage.gaussian_filter(np.random.RandomState(0).normal(0, 0.04, (48, 48)), 0.6)
    y, every = (scene + grain).ravel(), MaskSensing(np.ones((48, 48), bool))
    removed = [np.std(y - recover(y, every, noise=n).ravel()) for n in (0.02, 0.03, 0.04, 0.08)]
    assert (np.diff(removed) > 0).all()


def test_the_noise_that_no_image_could_give_is_measured():
    scanner, rng = RadonSensing((48, 48), np.arange(60) * 3.0), np.random.RandomState(0)
    y = scanner @ ndimage.gaussian_filter(rng.randn(48, 48), 3).ravel()
    exact, noisy = (
        inconsistency(*whitened(row[None], scanner, (48, 48)))
        for row in (y, y + 0.3 * rng.randn(len(y)))
    )
    assert noisy * 48**0.5 == pytest.approx(0.3, rel=0.2)
    assert exact < 0.15 * noisy  # Of an image itself, a little stays unsolved.


def test_one_bright_block_in_a_dark_scene_is_not_taken_for_outliers(photo):
    scene, matrix = 0.002 * photo[:128, :128, 0], np.random.RandomState(0).randn(64, 256)
    scene[:16, :16] = photo[60:76, 60:76, 0]
    blocks = scene.reshape(8, 16, 8, 16).swapaxes(1, 2).reshape(64, -1)
    found = recover((blocks @ matrix.T).ravel(), BlockSensing(matrix, 16), scene.shape)
    assert decibels(scene, found) > 30


def test_split_patterns_that_are_read_one_place_late_get_a_warning(photo):
    sensing = WalshSensing((128, 128), 2000, split=True)
    with pytest.warns(RecoveryWarning, match="do not predict"):
        recover(np.roll(sensing @ photo[:128, :128, 0].ravel(), 1), sensing)
