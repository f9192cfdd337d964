"""The solvers, against textbook ADMM and the optimality conditions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import optimality_gap, synthesis_matrix, textbook_admm, unit_filters
from sklearn.exceptions import ConvergenceWarning

from skcfa import CompressiveCFATransformer, conv_sparse_encode
from skcfa._dictionary.admm import Schedule, admm
from skcfa._dictionary.measured_steps import ClosedFormStep
from skcfa._kernels.convolution import Convolution
from skcfa._recovery import lasso
from skcfa.sensing._dense import DenseSensor, gaussian_matrix


@pytest.mark.parametrize("iterations", [1, 2, 7, 30])
def test_closed_form_iterates_are_those_of_textbook_admm(iterations, monkeypatch):
    monkeypatch.setattr("skcfa._dictionary.admm._RELAXATION", 1.0)
    rng = np.random.RandomState(0)
    filters, A, x = unit_filters(rng, 3, 3, 2), gaussian_matrix(20, 42, 0), rng.randn(42)
    sensor, banks = DenseSensor(A, (1, 6, 7)), filters[None, :, None].astype(np.float32)
    step = ClosedFormStep(banks, sensor, Schedule(eta=0.7, max_iter=iterations))
    solution = admm(step, step.start(sensor.prepare((A @ x)[None])), alpha=0.1, working_set=False)
    expected = textbook_admm(A @ synthesis_matrix(filters, (6, 7)), A @ x, 0.1, 0.7, iterations)
    codes = Convolution(banks, sensor.shape).unpack(solution.codes)
    assert expected.any()
    assert_allclose(codes.ravel(), expected, atol=3e-4)


@given(st.integers(1, 4), st.integers(1, 4), st.integers(5, 8), st.sampled_from([0.5, 2.0]))
def test_codes_meet_the_optimality_conditions(n_filters, size, side, alpha):
    rng = np.random.RandomState(0)
    filters, image = 2 * unit_filters(rng, n_filters, size, 3), 3 * rng.randn(side, 6)
    codes = conv_sparse_encode(image[None], filters, alpha=alpha, max_iter=1500, tol=0)
    T = synthesis_matrix(filters, image.shape)
    assert optimality_gap(T, image.ravel(), codes.ravel(), alpha) < 0.02


@pytest.mark.parametrize("dense_limit", [4096, 0], ids=["closed form", "FFT"])
@pytest.mark.parametrize("eta", ["auto", (0.001, 1)])
def test_both_routes_solve_the_papers_objective(dense_limit, eta, monkeypatch):
    monkeypatch.setattr(lasso, "DENSE_LIMIT", dense_limit)
    rng = np.random.RandomState(0)
    filters, images = unit_filters(rng, 3, 3, 3), rng.rand(1, 7, 7)
    images /= images.max()
    cfa = CompressiveCFATransformer(
        csr=0.5, prior="l1", dictionary=filters, alpha=0.05, eta=eta, max_iter=3000, tol=0
    )
    codes, A = cfa.set_params(random_state=0).fit(images).encode(images), cfa.sensing_
    B = A @ synthesis_matrix(filters, (7, 7))
    assert optimality_gap(B, A @ images.ravel(), codes.ravel(), 0.05) < 0.02
    assert_allclose(cfa.decode(codes), cfa.reconstruct(images), atol=1e-5)


def test_signals_and_colour_images_are_coded_like_their_grey_equivalents():
    rng = np.random.RandomState(0)
    signals, filters = rng.randn(2, 30), unit_filters(rng, 3, 5)
    options = {"max_iter": 50, "tol": 0}
    as_rows = conv_sparse_encode(signals[:, None], filters[:, None], **options)
    assert_array_equal(conv_sparse_encode(signals, filters, **options), as_rows[:, :, 0])
    tint, options = np.array([0.6, 0.0, 0.8]), {"max_iter": 2000, "tol": 0}
    images, filters = rng.randn(1, 6, 6), unit_filters(rng, 2, 3, 3)
    colour = conv_sparse_encode(images[..., None] * tint, filters[..., None] * tint, **options)
    assert_allclose(colour, conv_sparse_encode(images, filters, **options), atol=1e-2)


def test_bare_solver_warns_of_zero_codes_and_of_stopping_early(small):
    filters = unit_filters(np.random.RandomState(0), 4, 3, 3)
    with pytest.warns(UserWarning, match="Lower alpha"):
        conv_sparse_encode(small[:2], filters, alpha=100)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        conv_sparse_encode(small[:2], filters, max_iter=3)


def test_bare_solver_refuses_filters_that_do_not_suit_the_images(small):
    with pytest.raises(ValueError, match="same axes and channels"):
        conv_sparse_encode(small[:2], np.ones((4, 3, 3, 3)))
