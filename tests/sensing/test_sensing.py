"""Sensing objects, and the form in which the solvers use them."""

import tracemalloc

import numpy as np
import pylops
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from skcfa import CompressiveCFATransformer, recover
from skcfa._runtime.geometry import planar_shape, to_planar
from skcfa.metrics import psnr
from skcfa.sensing import BlockSensing, HadamardSensing, MaskSensing, Sensing
from skcfa.sensing._resolve import as_sensing, draw_sensing

KINDS = {
    "gaussian": lambda shape, rng: draw_sensing("gaussian", 0.3, shape, 0),
    "hadamard": lambda shape, rng: draw_sensing("hadamard", 0.3, shape, 0),
    "mask": lambda shape, rng: draw_sensing("mask", 0.3, shape, 0),
    "block": lambda shape, rng: BlockSensing(rng.standard_normal((5, 12)), (3, 4)),
    "sparse": lambda shape, rng: sparse.csr_array(1.0 * (rng.rand(6, np.prod(shape)) < 0.9)),
    "scipy": lambda shape, rng: aslinearoperator(rng.standard_normal((6, np.prod(shape)))),
    "pylops": lambda shape, rng: pylops.MatrixMult(rng.standard_normal((6, np.prod(shape)))),
}
SHAPES = st.sampled_from([(17,), (5, 7), (6, 8, 3), (35, 31), (19, 21, 3)])


@pytest.mark.parametrize("kind", KINDS)
@given(image_shape=SHAPES)
def test_sensor_passes_the_dot_test_and_agrees_with_the_users_measurements(kind, image_shape):
    rng, shape = np.random.RandomState(0), planar_shape(image_shape)
    sensing = as_sensing(KINDS[kind](image_shape, rng)).for_shape(image_shape)
    sensor, rows = sensing.sensor(), rng.standard_normal((2, np.prod(shape)))
    images = to_planar(rows, shape).astype(np.float32)
    q = rng.standard_normal((2, sensor.n_measurements)).astype(np.float32)
    forward = sensor.forward(images)
    assert np.vdot(forward, q) == pytest.approx(np.vdot(images, sensor.adjoint(q)), abs=1e-3)
    assert_allclose(sensor.prepare(sensing.measure(rows)), forward, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@given(image_shape=SHAPES)
def test_backward_is_the_adjoint_of_forward(kind, image_shape):
    rng = np.random.RandomState(0)
    sensing = as_sensing(KINDS[kind](image_shape, rng)).for_shape(image_shape)
    images, y = rng.randn(2, *sensing.image_shape), rng.randn(2, sensing.shape[0])
    assert np.vdot(sensing.forward(images), y) == pytest.approx(
        np.vdot(images, sensing.backward(y))
    )


class Differences(Sensing):
    """A user's own instrument: every other row, and the differences along each of the others."""

    def forward(self, images):
        parts = images[:, ::2], np.diff(images[:, 1::2], axis=2)
        return np.hstack([part.reshape(len(images), -1) for part in parts])

    def backward(self, measurements):
        images = np.zeros((len(measurements), 16, 16), measurements.dtype)
        images[:, ::2] = measurements[:, :128].reshape(-1, 8, 16)
        steps = np.pad(measurements[:, 128:].reshape(-1, 8, 15), [(0, 0), (0, 0), (1, 1)])
        images[:, 1::2] = -np.diff(steps, axis=2)
        return images


def test_a_subclass_with_two_methods_recovers_as_its_matrix_does(photo):
    scene, sensing = photo[60:76, 60:76, 0], Differences((16, 16), 248)
    y = sensing @ scene.ravel()
    own, dense = recover(y, sensing), recover(y, sensing @ np.eye(256))
    assert psnr(scene[None], own[None]) > min(psnr(scene[None], dense[None]) - 1, 40)


def test_hadamard_of_a_power_of_two_is_sylvesters_matrix_shuffled():
    order, rows = np.random.RandomState(0).permutation(16), [0, 3, 9]
    expected = (linalg.hadamard(16) / 4)[rows] @ np.eye(16)[order]
    assert_allclose(HadamardSensing(order, rows) @ np.eye(16), expected)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128, np.longdouble, np.int8])
def test_hadamard_multiplies_any_kind_of_number(dtype):
    sensing, x = draw_sensing("hadamard", 0.5, (12,), 0), np.arange(12).astype(dtype)
    x = x * (1 + 2j) if np.iscomplexobj(x) else x
    A = sensing @ np.eye(12)
    assert_allclose(sensing @ x, A @ x, atol=1e-4)
    assert_allclose(sensing.H @ x[:6], A.T @ x[:6], atol=1e-4)


@given(st.integers(1, 200))
def test_hadamard_rows_are_orthonormal_at_any_size(size):
    A = draw_sensing("hadamard", 0.5, (size,), 0) @ np.eye(size)
    assert_allclose(A @ A.T, np.eye(len(A)), atol=1e-12)


@given(st.integers(1, 11), st.integers(1, 11))
def test_blocks_are_measured_in_raster_order_after_zero_padding(h, w):
    rng = np.random.RandomState(0)
    matrix, image = rng.rand(2, 12), rng.rand(h, w)
    padded = np.pad(image, [(0, 3), (0, 4)])
    expected = [
        matrix @ padded[i : i + 3, j : j + 4].ravel()
        for i in range(0, h, 3)
        for j in range(0, w, 4)
    ]
    found = BlockSensing(matrix, (3, 4)).for_shape((h, w)).measure(image.reshape(1, -1))
    assert_allclose(found[0], np.concatenate(expected))


def test_gaussian_matrix_is_fixed_by_its_seed_for_good():
    A = draw_sensing("gaussian", 0.5, (2, 2), 0).as_given()
    # The first values of RandomState(0).standard_normal, which NumPy will never change.
    raw = np.array([[1.76405235, 0.40015721], [1.86755799, -0.97727788]])
    assert_allclose(A[:, :2], raw / np.linalg.norm(raw, axis=0), rtol=1e-7)


def awkward_matrices():
    rng = np.random.RandomState(0)
    gaussian = rng.standard_normal((80, 196))
    return {
        "mirrors": rng.rand(80, 196) < 0.5,
        "repeated rows": np.vstack([gaussian, gaussian[:30]]),
        "tiny": 1e-9 * gaussian,
        "sparse": sparse.csr_matrix(gaussian * (rng.rand(80, 196) < 0.2)),
    }


@pytest.mark.parametrize("name", awkward_matrices())
@pytest.mark.filterwarnings("ignore:dictionary serves the codes")  # Either prior may win.
@pytest.mark.slow
def test_awkward_matrix_recovers_as_well_as_a_gaussian_one(name, small, fitted):
    cfa = CompressiveCFATransformer(sensing=awkward_matrices()[name], dictionary=fitted)
    score = cfa.set_params(max_iter=30, random_state=0).fit(small[:400]).score(small[-20:])
    assert score > fitted.score(small[-20:]) - 4


def test_operator_with_no_structure_recovers_a_large_image(photo):
    image = photo[60:100, 60:100].mean(axis=2)[None]
    A = np.random.RandomState(0).standard_normal((640, 1600))
    cfa = CompressiveCFATransformer(8, 5, max_iter=20, random_state=0, noise=0)
    scores = [cfa.set_params(sensing=s).fit(image).score(image) for s in (A, aslinearoperator(A))]
    assert scores[1] == pytest.approx(scores[0], abs=0.5)


@pytest.mark.parametrize("sensing", ["hadamard", "mask", BlockSensing(np.eye(64)[::3], 8)])
@pytest.mark.slow
def test_large_image_is_recovered_with_no_large_matrix(sensing, photo):
    grey = photo.mean(axis=2)
    cfa = CompressiveCFATransformer(8, 5, sensing=sensing, max_iter=10, random_state=0, noise=0)
    cfa.fit([grey[:40, :50], grey[100:150, :45]])
    tracemalloc.start()
    recovered = cfa.reconstruct(grey[None])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * grey.size
    assert psnr(grey[None], recovered) > 20


def test_block_recovery_shows_no_seams(photo):
    grey = photo[:96, 80:176].mean(axis=2)[None]
    sensing = BlockSensing(np.random.RandomState(0).standard_normal((50, 256)), 16)
    cfa = CompressiveCFATransformer(8, 5, sensing=sensing, max_iter=20, random_state=0).fit(grey)
    jumps = np.abs(np.diff((cfa.reconstruct(grey) - grey)[0], axis=1)).mean(axis=0)
    assert jumps[15::16].mean() < 1.25 * jumps.mean()


def sensor_of(operator):
    return as_sensing(operator).for_shape((2,)).sensor()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BlockSensing(np.ones((9, 2)), 3), "matrix.T"),
        (lambda: BlockSensing(np.full((2, 9), np.nan), 3), "NaN"),
        (lambda: MaskSensing([0.5, 1]), "True and False"),
        (lambda: HadamardSensing([0, 0], [0]), "permutation"),
        (lambda: HadamardSensing([0, 1], [2]), "indices"),
        (lambda: sensor_of(LinearOperator((1, 2), lambda x: x[:1])), "no adjoint"),
        (
            lambda: sensor_of(LinearOperator((2, 2), lambda x: x, lambda y: 2 * y)),
            "not the adjoint",
        ),
    ],
)
def test_bad_sensing_is_refused_with_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
