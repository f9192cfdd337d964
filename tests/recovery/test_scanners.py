"""Tomography, coils and complex scenes."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals import whitened
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

from skcfa import CompressiveCFATransformer, recover
from skcfa.baselines import total_variation
from skcfa.sensing import CoilSensing, FourierSensing, MaskSensing, RadonSensing

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.RandomState(0)
HEAD = resize(shepp_logan_phantom(), (48, 48), anti_aliasing=True)
DOWN, ACROSS = np.mgrid[-1:1:48j, -1:1:48j]
SCENE = HEAD * np.exp(2j * (DOWN**2 + ACROSS))
MAPS = np.array([np.exp(-(np.abs(DOWN + 1j * ACROSS - 1j**c) ** 2) / 2 + 1j * c) for c in range(4)])
MAPS /= np.linalg.norm(MAPS, axis=0)
MASK = (RNG.rand(48, 48) < 0.3) | (np.maximum(abs(DOWN), abs(ACROSS)) < 0.25)
VIEWS = RadonSensing((48, 48), np.arange(12) * 15)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def kspace_of(image, maps):
    seen = np.fft.ifftshift(maps * image, (1, 2))
    return np.fft.fftshift(np.fft.fft2(seen, norm="ortho"), (1, 2))


@given(
    st.integers(2, 20), st.lists(st.floats(-400, 400) | st.sampled_from([0, 90, 180]), min_size=1)
)
def test_radon_equals_scikit_images(side, angles):
    image = np.random.RandomState(side).rand(side, side)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of corners that are not black, and of small angles.
        found = RadonSensing(image.shape, angles) @ image.ravel()
        expected = radon(image, np.array(angles, float), circle=True)
    assert_allclose(found, expected.ravel(), atol=1e-8)


@pytest.mark.parametrize("center", [20, 25.3])
def test_center_is_where_the_axis_falls(center):
    spot = np.exp(-np.sum((np.indices((48, 48)) - 24) ** 2, axis=0) / 8)
    sinogram = (RadonSensing((48, 48), [0, 50, 200], center=center) @ spot.ravel()).reshape(48, 3)
    assert_allclose(np.arange(48) @ sinogram / sinogram.sum(axis=0), center, atol=0.01)


def test_the_ramp_filter_speeds_the_solve(monkeypatch):
    sensing = RadonSensing((48, 48), np.arange(60) * 3)
    data, sensor = whitened(sensing.dot(HEAD.ravel())[None], sensing, (48, 48))
    monkeypatch.setattr("skcfa.sensing._sensor._CG_STEPS", 3)
    filtered = error(sensor.back_project(data, 0.05), HEAD)
    monkeypatch.setattr(sensor, "precondition", lambda right, _: right.copy())
    assert filtered < 0.5 * error(sensor.back_project(data, 0.05), HEAD)


def test_few_noisy_views_beat_total_variation():
    y = VIEWS @ HEAD.ravel() + 0.05 * np.random.RandomState(0).randn(576)
    rivals = [total_variation(y, VIEWS, (48, 48), weight=w, max_iter=150) for w in (0.001, 0.003)]
    assert error(recover(y.reshape(48, 12), VIEWS), HEAD) < 0.9 * min(
        error(x, HEAD) for x in rivals
    )


@pytest.mark.parametrize("radius", [0.3, 0.6])
def test_a_lone_object_is_told_from_an_offset(radius):
    y = VIEWS @ (np.hypot(DOWN, ACROSS - 0.1) < radius).ravel().astype(float)
    y += 0.05 * np.random.RandomState(0).randn(576)
    _, info = recover([y, y + y.max()], VIEWS, return_info=True)
    assert info.offset == pytest.approx([0, y.max()], rel=0.05)


def test_slips_with_a_sinogram_name_their_remedy():
    sinogram, square = (
        (VIEWS @ HEAD.ravel()).reshape(48, 12),
        RadonSensing((48, 48), np.arange(48) * 3.75),
    )
    with pytest.raises(ValueError, match=r"transposed.*sinogram\.T"):
        recover(sinogram.T, VIEWS)
    with pytest.raises(UserWarning, match=r"transposed.*sinogram\.T"):
        recover((square @ HEAD.ravel()).reshape(48, 48).T, square)
    with pytest.raises(UserWarning, match="negative logarithm"):
        recover(1000 * np.exp(-sinogram / 10), VIEWS)
    with pytest.raises(UserWarning, match="rad2deg"):
        RadonSensing((48, 48), np.linspace(0, np.pi, 12))


@given(st.integers(1, 2), st.integers(2, 7), st.integers(2, 7))
def test_coils_follow_their_formula(coils, h, w):
    rng = np.random.RandomState(h * w)
    image, *maps = rng.randn(coils + 1, h, w) + 1j * rng.randn(coils + 1, h, w)
    mask = rng.rand(h, w) < 0.6
    mask[0, 0] = True
    expected = kspace_of(image, np.array(maps))[:, mask].ravel()
    assert_allclose(CoilSensing(maps, mask) @ image.ravel(), expected, atol=1e-12)


def test_kspace_alone_gives_the_magnitude():
    kspace = kspace_of(SCENE, MAPS) * MASK
    coils = CoilSensing.from_kspace(kspace)
    assert_array_equal(coils.mask, MASK)
    overlap = np.abs(np.sum(coils.maps * MAPS.conj(), axis=0))
    assert overlap[HEAD > 0.05].mean() > 0.99
    found = recover(kspace, coils)
    rival = total_variation(kspace, coils, (48, 48), weight=0.003, max_iter=60)
    assert found.dtype == rival.dtype == complex
    zero_filled = np.abs(coils.H @ kspace[:, MASK].ravel()).reshape(48, 48)
    assert max(error(abs(x), HEAD) for x in (found, rival)) < 0.3 * error(zero_filled, HEAD)
    kspace[:, 24, 25] = 0
    with pytest.raises(ValueError, match="Pass maps"):
        CoilSensing.from_kspace(kspace)


def test_known_coils_beat_total_variation():
    coils = CoilSensing(MAPS, MASK)
    y = coils @ SCENE.ravel() + [0.01, 0.01j] @ np.random.RandomState(0).randn(2, coils.shape[0])
    rivals = [total_variation(y, coils, (48, 48), weight=w, max_iter=80) for w in (0.002, 0.006)]
    assert error(recover(y, coils), SCENE) < 0.9 * min(error(x, SCENE) for x in rivals)


def test_a_global_phase_only_turns_the_result():
    sensing = FourierSensing(MASK, centered=True)
    y, turn = sensing @ SCENE.ravel(), np.exp(2.1j)
    first, second = recover([y, turn * y], sensing, dtype=complex)
    assert error(first, SCENE) < 0.12
    assert_allclose(second, turn * first, atol=1e-3)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, aslinearoperator, np.real])
def test_any_matrix_or_operator_may_see_a_complex_scene(kind):
    rng, truth = np.random.RandomState(0), resize(HEAD, (16, 20)) * np.exp(0.1j * np.arange(20))
    sensing = kind(rng.randn(200, 320) + 1j * rng.randn(200, 320))
    assert error(recover(sensing @ truth.ravel(), sensing, (16, 20), dtype=complex), truth) < 0.06


def test_a_complex_signal_is_recovered():
    tone, seen = np.exp(0.3j * np.arange(256)), np.random.RandomState(0).rand(256) < 0.4
    assert error(recover(tone[seen], MaskSensing(seen), dtype=complex), tone) < 0.15


def test_what_does_not_suit_a_complex_scene_is_refused():
    coils = CoilSensing(MAPS, MASK)
    with pytest.raises(ValueError, match="dtype=float"):
        recover(coils @ HEAD.ravel(), coils, value_range=(0, 1))
    with pytest.raises(ValueError, match="call recover with dtype=complex"):
        CompressiveCFATransformer(sensing=coils).fit([SCENE])
