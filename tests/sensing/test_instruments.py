"""The instruments' sensings: their formulas, their adjoints, their solves, their captures."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals import whitened
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, ndimage, signal, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.base import clone

from skcfa import CompressiveCFATransformer, baselines, recover
from skcfa._runtime.arrays import to_real
from skcfa._runtime.geometry import planar_shape, to_planar
from skcfa.metrics import psnr
from skcfa.sensing import (
    CoilSensing,
    ConvolutionSensing,
    FourierSensing,
    RadonSensing,
    SnapshotSensing,
    WalshSensing,
)
from skcfa.sensing._sensor import RIDGE, Projection

RNG = np.random.RandomState(0)
BELL = np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256
GRID = np.indices((32, 32)).max(axis=0) >= 0
EVERY_OTHER = (np.indices((32, 32)) % 2 == 0).all(axis=0)
LOW = np.hypot(*np.meshgrid(*[np.fft.fftfreq(32)] * 2)) < 0.15 + 0.3 * RNG.rand(32, 32) ** 4
SENSINGS = {
    "walsh": WalshSensing((32, 32), 300),
    "split": WalshSensing((32, 32), 300, order="cake-cutting", split=True),
    "split, no plain pattern": WalshSensing((32, 32), np.argwhere(LOW)[1:], split=True),
    "fourier": FourierSensing(LOW),
    "blur": ConvolutionSensing(BELL, GRID),
    "super-resolution": ConvolutionSensing(BELL, EVERY_OTHER),
    "streak": ConvolutionSensing(np.eye(4) / 4, np.ones((36, 36), bool)),
    "colour blur": ConvolutionSensing(BELL, np.ones((16, 20, 3), bool)),
    "centred": FourierSensing(np.fft.fftshift(LOW[1:]), centered=True),
    "lens": ConvolutionSensing(
        np.array([BELL, np.eye(5) / 5]), np.ones((24, 24, 2), bool), channel_axis=0
    ),
    "views": RadonSensing((34, 34), np.arange(10) * 18, center=16.6),
    "video": SnapshotSensing(RNG.rand(32, 32, 3) < 0.5),
    "spectra": SnapshotSensing(RNG.rand(32, 32, 3), shift=2),
    "coils": CoilSensing(np.exp(0.1j * np.indices((32, 32))), np.fft.fftshift(LOW)),
}
each_sensing = pytest.mark.parametrize("sensing", SENSINGS.values(), ids=SENSINGS)
seeds = st.integers(0, 2**31)


def walsh_matrix(side):
    rows = linalg.hadamard(side)
    return rows[np.argsort(np.count_nonzero(np.diff(rows), axis=1))]


def scene(photo, shape):
    piece = photo[60 : 60 + 2 * shape[0] : 2, 60 : 60 + 2 * shape[1] : 2]
    piece = ndimage.gaussian_filter(piece.astype(float), (0.8, 0.8, 0))
    return piece[..., : shape[2]] if len(shape) == 3 else piece.mean(axis=2)


@given(seeds, st.sampled_from([1, 2, 8]), st.sampled_from([2, 4, 16]))
def test_walsh_follows_its_formula(seed, h, w):
    rng = np.random.RandomState(seed)
    image, entries = rng.rand(h, w), rng.permutation(np.argwhere(np.ones((h, w))))[: h * w // 2]
    patterns = np.array([np.outer(walsh_matrix(h)[i], walsh_matrix(w)[j]) for i, j in entries])
    assert_allclose(WalshSensing((h, w), entries) @ image.ravel(), np.sum(patterns * image, (1, 2)))
    pairs = [[image[pattern > 0].sum(), image[pattern < 0].sum()] for pattern in patterns]
    found = WalshSensing((h, w), entries, split=True) @ image.ravel()
    assert_allclose(found, np.ravel(pairs), atol=1e-12)


def test_walsh_orders_are_what_they_are_called():
    def patterns(order):
        return (WalshSensing((8, 8), 64, order=order) @ np.eye(64)).round()

    assert_array_equal(patterns("natural"), linalg.hadamard(64))
    pieces = [
        sum(ndimage.label(p.reshape(8, 8) == s)[1] for s in (1, -1))
        for p in patterns("cake-cutting")
    ]
    assert pieces == sorted(pieces)
    assert (np.diff(WalshSensing((8, 8), 64).patterns.sum(axis=1)) >= 0).all()


@given(seeds, st.integers(1, 9), st.integers(2, 9), st.integers(1, 12), st.integers(-2, 2))
def test_the_others_follow_their_formulas(seed, h, w, k, shift):
    rng = np.random.RandomState(seed)
    image, mask, psf = rng.rand(h, w), rng.rand(h, w) < 0.6, rng.randn(k, 13 - k)
    mask[0, 0] = True
    assert_allclose(FourierSensing(mask) @ image.ravel(), np.fft.fft2(image)[mask], atol=1e-12)
    blurred = signal.fftconvolve(image, psf, "same")[mask]
    assert_allclose(ConvolutionSensing(psf, mask) @ image.ravel(), blurred, atol=1e-12)
    cube, masks = rng.rand(2, h, w, k)
    room = abs(shift) * (k - 1)
    wide = np.pad(cube * masks, [(0, 0), (room, 0) if shift < 0 else (0, room), (0, 0)])
    capture = sum(np.roll(wide[..., i], shift * i, axis=1) for i in range(k))
    assert_allclose(SnapshotSensing(masks, shift) @ cube.ravel(), capture.ravel())


@each_sensing
def test_adjoint_passes_the_dot_test_and_survives_a_pickle(sensing):
    rng, stored = np.random.RandomState(0), pickle.dumps(sensing)
    x, y = (rng.randn(n) + 1j * rng.randn(n) for n in sensing.shape[::-1])
    assert b"._" not in stored.split(b"numpy")[0]
    assert np.vdot(y, sensing @ x) == pytest.approx(np.vdot(pickle.loads(stored).H @ y, x))


@each_sensing
def test_projection_equals_the_dense_one(sensing):
    rng, shape = np.random.RandomState(0), sensing.image_shape
    A = to_real((sensing @ np.eye(sensing.shape[1])).T).T
    y, x = rng.randn(2, len(A)), rng.randn(2, A.shape[1]).astype(np.float32)
    data, sensor = whitened(y, sensing, shape)
    assert_allclose(sensor.restore(data), y, atol=1e-4)
    gram = A @ A.T + (0.1 + RIDGE) * sensor.gain**2 * np.eye(len(A))
    expected = x + np.linalg.solve(gram, (y - x @ A.T).T).T @ A
    project = Projection(sensor)
    for _ in range(1 if sensor.row_energy is not None else 4 + 8 * hasattr(sensing, "angles")):
        found = project(to_planar(x, planar_shape(shape)), data, 0.1)
    assert_allclose(found, to_planar(expected, planar_shape(shape)), atol=2e-3)


@each_sensing
def test_recover_beats_total_variation(sensing, photo):
    # Through these patterns the two tie on the first scene, so more are needed to tell.
    count = 6 if sensing is SENSINGS["split, no plain pattern"] else 1
    images = [scene(photo[8 * i :, 25 * i :], sensing.image_shape) for i in range(count)]
    Y = np.array([sensing @ image.ravel() for image in images])
    rivals = baselines.total_variation(Y, sensing, sensing.image_shape, max_iter=300).real
    assert psnr(images, recover(Y, sensing).real) > min(psnr(images, rivals), 45)


def test_split_patterns_open_as_format_2_stored_them():
    class Stored:
        def __reduce__(self):
            return WalshSensing, ((4, 4), [[0, 1], [1, 1]]), {"split": True, "shape": (4, 16)}

    expected = WalshSensing((4, 4), [[0, 1], [1, 1]], split=True) @ np.arange(16.0)
    assert_array_equal(pickle.loads(pickle.dumps(Stored())) @ np.arange(16.0), expected)


def test_captures_go_in_as_the_instrument_gives_them(photo):
    for name, shape in {
        "split": (300, 2),
        "super-resolution": (16, 16),
        "spectra": (32, 36),
    }.items():
        sensing = SENSINGS[name]
        counts = np.uint16((sensing @ scene(photo, sensing.image_shape).ravel()).clip(0) * 50)
        expected = recover(np.float32(counts), sensing)
        assert_array_equal(recover(counts.reshape(shape), sensing), expected)
        assert_array_equal(recover(counts.reshape(1, *shape), sensing), [expected])
        with pytest.raises(ValueError, match=rf"gives .*\({shape[0]}, {shape[1]}\)"):
            recover(counts.reshape(shape)[1:], sensing)
    spectrum, sensing = np.fft.fft2(scene(photo, (32, 32))), SENSINGS["fourier"]
    assert_array_equal(recover(spectrum, sensing), recover(spectrum[LOW], sensing))
    with pytest.raises(ValueError, match="magnitudes"):
        recover(abs(spectrum[LOW]), sensing)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, aslinearoperator])
def test_a_complex_measurement_counts_as_two(kind, small):
    rng = np.random.RandomState(0)
    A = rng.randn(50, 196) + 1j * rng.randn(50, 196)
    cfa = CompressiveCFATransformer(8, 5, sensing=kind(A), max_iter=20, random_state=0)
    Y = cfa.fit(small[:60]).measure(small[-5:])
    assert_allclose(Y, small[-5:].reshape(5, -1) @ A.T, atol=1e-4)
    assert psnr(small[-5:], cfa.set_params(input="measurements").reconstruct(Y)) > 30


@pytest.mark.parametrize(
    "name", ["split", "fourier", "super-resolution", "video", "views", "coils"]
)
@pytest.mark.slow
def test_an_estimator_fits_in_situ_and_is_stored(name, photo):
    sensing = SENSINGS[name]
    image = scene(photo, sensing.image_shape)
    Y = [sensing @ image.ravel()]
    cfa = CompressiveCFATransformer(8, 5, sensing=sensing, input="measurements", max_iter=10)
    cfa = pickle.loads(pickle.dumps(clone(cfa).set_params(random_state=0).fit(Y)))
    assert cfa.n_features_in_ == sensing.shape[0]
    assert (
        psnr([image], cfa.reconstruct(Y)) > psnr([image], [recover(Y[0], sensing, dtype=float)]) - 2
    )


def test_any_operator_is_solved_in_few_products():
    rng, calls = np.random.RandomState(0), []
    A = (rng.rand(300, 1600) < 0.5) * np.exp(rng.randn(300, 1))
    operator = LinearOperator(A.shape, lambda x: calls.append(1) or A @ x, A.T.dot, dtype=float)
    data, sensor = whitened(rng.rand(1, 1600) @ A.T, operator, (40, 40))
    right = rng.randn(*data.shape).astype(np.float32)
    sensor.solve(right)
    calls.clear()
    missed = sensor.forward(sensor.back_project(data)) - data
    assert np.linalg.norm(missed) < 0.01 * np.linalg.norm(data)
    assert len(calls) < 12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: WalshSensing((28, 28), 9), "powers of two"),
        (lambda: WalshSensing((4, 4), 17), "from 1 to 16"),
        (lambda: WalshSensing((4, 4), 0.3), "whole number"),
        (lambda: WalshSensing((4, 4), [[0, -1]]), "from 0"),
        (lambda: WalshSensing((4, 4), [[0, 1], [0, 1]]), "twice"),
        (lambda: WalshSensing((4, 4), [[0, 1]], order="natural"), "leave it out"),
        (lambda: FourierSensing(np.full((4, 4), 0.5)), "True and False"),
        (lambda: ConvolutionSensing([[np.nan]]), "NaN"),
        (lambda: SnapshotSensing(np.ones((4, 4))), "dstack"),
        (lambda: SnapshotSensing(np.ones((4, 4, 2)), 1.5), "whole number"),
        (lambda: recover(np.ones(4), WalshSensing((4, 16), 4), (8, 8)), r"\(4, 16\)"),
    ],
)
def test_a_slip_gets_an_error_that_names_it(make, message):
    with pytest.raises(ValueError, match=message):
        make()
