"""The compiled kernels, against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import soft, synthesis_matrix, synthesize
from scipy import signal

from skcfa import conv_sparse_encode
from skcfa._kernels.convolution import WHOLE_MAP, Convolution
from skcfa._kernels.gram import Separable, Spectrum, dense_gram
from skcfa._kernels.matrix import Matrix


@st.composite
def problems(draw, padded=(False, True)):
    banks, depth = draw(st.sampled_from([(1, 1), (1, 3), (2, 1), (2, 2)]))
    count, fh, fw, h, w = (draw(st.integers(1, most)) for most in (35, 5, 11, 9, 27))
    rng = np.random.RandomState(draw(st.integers(0, 99)))
    filters = rng.standard_normal((banks, count, depth, fh, fw))
    convolution = Convolution(filters, (banks * depth, h, w), padded=draw(st.sampled_from(padded)))
    maps = rng.standard_normal((2, banks, count, *convolution.code_shape))
    maps *= rng.rand(*maps.shape) < draw(st.sampled_from([0.05, 1]))
    return convolution, maps, rng.standard_normal((2, *convolution.grid))


@given(problems())
def test_synthesis_is_scipys_valid_convolution(problem):
    convolution, maps, _ = problem
    images = convolution.synthesize(convolution.pack(maps))[convolution.window]
    banks, _, depth = convolution.filters.shape[:3]
    for bank, channel in np.ndindex(banks, depth):
        expected = synthesize(maps[1, bank], convolution.filters[bank, :, channel])
        assert_allclose(images[1, bank * depth + channel], expected, atol=1e-10)


@given(problems())
def test_analysis_and_correlation_are_the_adjoints_of_synthesis(problem):
    convolution, maps, images = problem
    codes = convolution.pack(maps)
    product = pytest.approx(np.vdot(convolution.synthesize(codes), images), abs=1e-8)
    assert np.vdot(maps, convolution.unpack(convolution.analyze(images))) == product
    assert np.vdot(convolution.filters, convolution.correlate(codes, images)) == product


@given(problems(), st.booleans())
def test_fused_step_is_analysis_then_threshold_then_synthesis(problem, positive):
    convolution, maps, images = problem
    codes = convolution.pack(maps)
    expected = soft(codes + 0.3 * convolution.analyze(images), 0.5)
    expected = np.maximum(expected, 0) if positive else expected
    thresholds = convolution.zeros(1, WHOLE_MAP) + 0.5
    out = convolution.shrink(codes, images, thresholds, WHOLE_MAP, step=0.3, positive=positive)
    assert_allclose(codes, expected, atol=1e-10)
    assert_allclose(out, convolution.synthesize(expected), atol=1e-9)


@given(problems(), st.booleans(), st.sampled_from([0.5, 0.995]))
def test_a_revisit_moves_the_working_set_as_a_whole_step_would(problem, positive, quantile):
    convolution, _, images = problem
    codes, marks = convolution.zeros(2), convolution.new_marks(2)
    limit = np.quantile(np.abs(convolution.unpack(convolution.analyze(images))), quantile)
    problem = convolution.zeros(1, WHOLE_MAP) + limit, WHOLE_MAP
    convolution.shrink(codes, images, *problem, positive=positive, marks=marks)
    marked = (marks[..., None] >> np.arange(16) & 1).astype(bool).reshape(codes.shape)
    assert marked[codes != 0].all()
    assert marked.mean() < 1.3 - quantile

    before, others = codes.copy(), images[::-1]
    new = soft(before + 0.9 * convolution.analyze(others), limit)
    new = np.maximum(new, 0) if positive else new
    options = {"step": 0.9, "relaxation": 1.5, "positive": positive, "revisit": True}
    out = convolution.shrink(codes, others, *problem, marks=marks, **options)
    new *= marked | (codes != 0)  # A crowded row moves whole.
    assert_allclose(codes, before + 1.5 * (new - before), atol=1e-9)
    assert_allclose(out, convolution.synthesize(new), atol=1e-8)


@given(problems(padded=[True]))
def test_spectrum_bounds_the_gram_matrix(problem):
    convolution, _, images = problem
    basis = Spectrum(convolution)
    bound = np.vdot(images, basis.inverse(basis.gram * basis.forward(images)))
    assert np.sum(convolution.analyze(images) ** 2) <= bound * (1 + 1e-9)


def test_dense_gram_is_t_times_its_transpose():
    filters = np.random.RandomState(0).standard_normal((3, 2, 4))
    T = synthesis_matrix(filters, (5, 3))
    assert_allclose(dense_gram(filters[None, :, None], (1, 5, 3)), T @ T.T, atol=1e-12)


@given(st.integers(1, 60), st.integers(1, 40), st.integers(1, 40))
def test_matrix_product_is_right_and_ignores_the_batch(n, height, width):
    rng = np.random.RandomState(0)
    rows, matrix = rng.rand(n, height), rng.rand(height, width)
    product = Matrix(matrix)
    assert_allclose(product(rows), rows @ matrix, rtol=1e-5)
    assert_array_equal(product(rows)[-1:], product(rows[-1:]))


def test_offsets_are_64_bit_where_numpy_defaults_to_32(monkeypatch):
    arange = np.arange
    monkeypatch.setattr(np, "arange", lambda *a, dtype=np.int32: arange(*a, dtype=dtype))
    made = Convolution(np.ones((2, 3, 1, 2, 2), np.float32), (2, 4, 4))
    assert {part.dtype for part in (made._taps, made._spans, made._lines)} == {np.dtype(np.intp)}


@given(problems(padded=[False]), st.sampled_from([0.01, 1.0]))
def test_separable_basis_bounds_the_gram_matrix(problem, ridge):
    convolution, _, _ = problem
    basis, size = Separable(convolution, ridge), np.prod(convolution.shape)
    vectors = basis.inverse(np.eye(size).reshape(size, *convolution.shape)).reshape(size, size)
    gram = vectors @ dense_gram(convolution.filters, convolution.shape) @ vectors.T
    scales = (basis.gram.ravel() + ridge) ** -0.5
    assert_allclose(vectors @ vectors.T, np.eye(size), atol=1e-6)
    assert (
        0.9
        < np.linalg.eigvalsh(scales[:, None] * (gram + ridge * np.eye(size)) * scales)[-1]
        < 1.05
    )


def test_a_tall_image_is_coded_in_bands_to_the_same_bits_on_any_cores(photo):
    image, filters = photo[None, :, :20, 0], np.random.RandomState(0).randn(3, 5, 4)
    one, two = (conv_sparse_encode(image, filters, max_iter=5, tol=0, n_jobs=n) for n in (1, 2))
    assert_array_equal(one, two)
    convolution = Convolution(filters[None, :, None], image.shape)
    drawn = convolution.synthesize(convolution.pack(one[:, None].astype(float)))
    expected = sum(signal.convolve2d(z, f, "valid") for z, f in zip(one[0], filters, strict=True))
    assert len(convolution._bands) > 4
    assert_allclose(drawn[0, 0], expected, atol=1e-9)
