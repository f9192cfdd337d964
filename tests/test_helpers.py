"""The data set, the metric and the plots."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from skcfa.datasets import load_mnist_sample
from skcfa.metrics import psnr
from skcfa.plotting import plot_filters, plot_images

matplotlib.use("agg")


def test_sample_is_balanced_and_credited():
    sample = load_mnist_sample()
    assert_array_equal(sample.target, np.arange(2000) % 10)
    assert_array_equal(sample.images.reshape(2000, -1), load_mnist_sample(return_X_y=True)[0])
    assert (sample.images.min(), sample.images.max()) == (0, 1)
    assert "LeCun" in sample.DESCR


def test_psnr_is_taken_per_image_then_capped_then_averaged():
    images = np.zeros((3, 2, 2))
    recovered = images + np.array([0.1, 0.01, 0])[:, None, None]
    assert_allclose(psnr(images, recovered, average=False), [20, 40, 50])
    assert psnr(images.reshape(3, 4), recovered) == pytest.approx(110 / 3)


def test_psnr_of_bytes_does_not_wrap_around():
    assert psnr(np.uint8([[0]]), np.uint8([[51]])) == pytest.approx(20 * np.log10(5))


@pytest.mark.parametrize(
    ("images", "recovered", "message"),
    [
        ([[200.0]], [[1.0]], "data_range"),
        ([[0.0]], [[np.nan]], "NaN"),
        (np.zeros((1, 2, 3)), np.zeros((1, 3, 2)), "shape"),
        (np.zeros((2, 3)), np.zeros((1, 3)), "2 images and 1"),
    ],
)
def test_psnr_refuses_what_it_would_misread(images, recovered, message):
    with pytest.raises(ValueError, match=message):
        psnr(images, recovered)


def test_filters_are_drawn_with_zero_as_mid_grey(fitted):
    figure, last = plot_filters(fitted), fitted.components_[-1]
    assert len(figure.axes) == 8
    expected = 0.5 + last / np.abs(last).max() / 2
    assert_allclose(figure.axes[-1].images[0].get_array(), expected, atol=1e-6)
    pyplot.close(figure)


def test_rows_of_images_share_a_scale(digits):
    figure = plot_images({"full": digits, "half": digits / 2}, n_images=3)
    assert [axes.get_ylabel() for axes in figure.axes] == ["full", "", "", "half", "", ""]
    assert_allclose(figure.axes[4].images[0].get_array(), digits[1] / 2)
    pyplot.close(figure)
