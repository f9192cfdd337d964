"""The rival methods solve the problems that they claim to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft
from scipy.optimize import linprog

from skcfa import baselines
from skcfa.metrics import psnr
from skcfa.sensing import BlockSensing, MaskSensing

A = np.random.RandomState(0).standard_normal((100, 256))
METHODS = [baselines.total_variation, baselines.twist_tv, baselines.gap_dct]


def test_total_variation_reaches_the_optimum_of_its_linear_program():
    rng = np.random.RandomState(0)
    matrix, image = rng.standard_normal((14, 36)), rng.rand(36)
    step = np.diff(np.eye(6), axis=0)
    D = np.vstack([np.kron(step, np.eye(6)), np.kron(np.eye(6), step)])
    optimum = linprog(
        np.r_[np.zeros(36), np.ones(60)],
        A_ub=np.block([[D, -np.eye(60)], [-D, -np.eye(60)]]),
        b_ub=np.zeros(120),
        A_eq=np.c_[matrix, np.zeros((14, 60))],
        b_eq=matrix @ image,
        bounds=[(0, 1)] * 36 + [(0, None)] * 60,
    ).fun
    found = baselines.total_variation(
        matrix @ image, matrix, (6, 6), value_range=(0, 1), isotropic=False, tol=1e-6
    ).ravel()
    assert np.abs(D @ found).sum() == pytest.approx(optimum, rel=5e-3)
    assert_allclose(matrix @ found, matrix @ image, atol=2e-2)


@pytest.mark.parametrize("method", METHODS[:2])
def test_total_variation_recovers_a_piecewise_constant_image(method):
    image = np.zeros((1, 16, 16))
    image[0, 3:9, 5:12] = 200
    assert psnr(image, method(A @ image.ravel(), A, (16, 16)), data_range=255) > 38


def test_gap_recovers_an_image_that_is_sparse_in_the_dct():
    coefficients = np.zeros((16, 16))
    coefficients[[0, 1, 2, 5], [0, 3, 1, 4]] = 3, 1, -1, 0.5
    image = fft.idctn(coefficients, norm="ortho")[None]
    assert psnr(image, baselines.gap_dct(A @ image.ravel(), A, (16, 16))) > 45


def test_linear_estimate_nears_the_posterior_mean_of_the_true_gaussian():
    rng = np.random.RandomState(0)
    root = rng.standard_normal((256, 256)) / np.arange(1, 257)[:, None]
    images = rng.standard_normal((3020, 256)) @ root
    Y, covariance = images[:20] @ A.T, root.T @ root
    best = Y @ np.linalg.solve(A @ covariance @ A.T, A @ covariance)
    found = baselines.linear_estimate(Y, A, (16, 16), training_images=images[20:])
    errors = [np.std(x.reshape(20, -1) - images[:20]) for x in (found, best)]
    assert errors[0] < 1.5 * errors[1] < 0.25 * images.std()


@pytest.mark.parametrize("method", [*METHODS, baselines.linear_estimate])
def test_baselines_take_the_estimators_sensing_objects(method, photo):
    image = photo[:20, :24]
    mask = np.random.RandomState(0).rand(*image.shape) < 0.5
    assert psnr([image], method(image[mask], MaskSensing(mask), image.shape)) > 25
    grey = image[:4, :4, 0]
    assert psnr([grey], method(grey.ravel(), BlockSensing(np.eye(16), 4), (4, 4))) > 40
    with pytest.raises(ValueError, match="sensing_"):
        method(image[mask], "mask", image.shape)
