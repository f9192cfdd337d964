"""The factor model: against plain convolutions and finite differences, and as fit trains it."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.signal import convolve2d

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, DeepCFATransformer, recover
from skcfa._kernels.patches import Patches
from skcfa._priors.factor_layers import Factors, first_weights
from skcfa.metrics import psnr

QUICK = {"n_filters": 8, "filter_size": 5, "csr": 0.4, "max_iter": 30, "random_state": 0}
# The filters' shape, the stride, and the images' frames, height, width and channels.
KINDS = {
    "picture": ((1, 3, 1, 4, 5), (2, 2), (1, 7, 9, 1)),
    "signal": ((1, 3, 2, 1, 7), (1, 4), (1, 1, 41, 2)),
    "separate channels": ((2, 3, 1, 3, 3), (2, 2), (1, 8, 6, 2)),
    "volume": ((1, 2, 1, 2, 3, 3), (2, 2), (3, 6, 5, 1)),
}
each_kind = pytest.mark.parametrize(("shape", "stride", "sides"), KINDS.values(), ids=KINDS)


def weights_for(shape, stride, rng):
    weights = first_weights(rng.randn(*shape) / 4, stride, rng)
    return {name: np.float64(values) for name, values in weights.items()}


@given(*[st.integers(1, most) for most in (12, 5, 4, 3, 9)])
def test_patches_are_windows_and_scatter_is_the_adjoint(length, size, stride, dilation, channels):
    rng, reach = np.random.RandomState(0), (size - 1) * dilation + 1
    x, patches = (
        rng.randn(2, length, channels),
        Patches((length, channels), (size,), (stride,), dilation),
    )
    padded = np.pad(x, [(0, 0), (max(reach - stride, 0) // 2, 30), (0, 0)])
    expected = [
        padded[:, i : i + reach : dilation].reshape(2, -1) for i in range(0, length, stride)
    ]
    assert_array_equal(patches.gather(x), np.stack(expected, axis=1))
    other = rng.randn(*patches.gather(x).shape)
    assert np.vdot(patches.scatter(other), x) == pytest.approx(np.vdot(other, patches.gather(x)))


@each_kind
def test_gradient_of_every_weight_matches_finite_differences(shape, stride, sides):
    rng = np.random.RandomState(0)
    weights, (images, by_result) = weights_for(shape, stride, rng), rng.randn(2, 2, *sides)
    levels, gradient = 0.1 + rng.rand(2, *sides[:3]), {k: 0 * v for k, v in weights.items()}

    def loss(weights, tape):
        network = Factors(weights, stride)
        result = network(images, levels, tape)
        assert_allclose(result, network(images, levels))
        return np.vdot(result, by_result)

    loss(weights, tape := [])
    Factors(weights, stride).backward(tape, by_result, gradient)
    for name, values in weights.items():
        change = 1e-7 * rng.randn(*values.shape)
        up, down = (loss(weights | {name: values + s * change}, []) for s in (1, -1))
        assert gradient[name].any()
        assert np.vdot(gradient[name], change) == pytest.approx((up - down) / 2, 1e-4)


@each_kind
def test_it_follows_scale_and_offset(shape, stride, sides):
    rng = np.random.RandomState(0)
    network, images = (
        Factors(weights_for(shape, stride, rng), stride),
        rng.randn(2, *sides),
    )
    moved = network(30 * (images + 4), np.array(6.0))
    assert_allclose(moved / 30 - 4, network(images, np.array(0.2)), atol=1e-9)


def test_the_result_is_the_synthesis_of_the_codes(fitted, small):
    prior, image, tape = fitted._model.prior.denoiser, np.float32(small[-1]), []
    found = prior.network(image.reshape(1, 1, 14, 14, 1), np.float32(0.1), tape)
    codes = tape[-2].reshape(7, 7, 2, 2, 8).transpose(4, 0, 2, 1, 3).reshape(8, 14, 14)
    parts = zip(codes, prior.weights["filters0"][0, :, 0], strict=True)
    drawn = sum(convolve2d(code, filter_, "same") for code, filter_ in parts)
    assert_allclose(found.reshape(14, 14), drawn + image.mean(), atol=1e-4)


def test_components_of_another_shape_are_refused_and_change_nothing(fitted):
    changed = copy.copy(fitted)
    with pytest.raises(ValueError, match="shape"):
        changed.components_ = np.ones((8, 3, 3))
    assert_allclose(changed.components_, fitted.components_)


def test_setting_the_components_changes_the_recovery(fitted, small):
    changed = copy.copy(fitted)
    changed.components_ = np.random.RandomState(0).randn(8, 5, 5)
    assert changed.score(small[-10:]) < fitted.score(small[-10:]) - 1


@pytest.mark.slow
def test_a_fit_beats_the_pretrained_network_and_training_is_what_counts(fitted, small):
    images = small[-40:]
    pretrained = recover(fitted.measure(images), fitted.sensing_, value_range=(0, 1))
    assert fitted.score(images) > psnr(images, pretrained) + 1
    assert fitted.objective_history_[-1] < fitted.objective_history_[0] - 1
    assert len(fitted.objective_history_) == fitted.n_iter_ == 30


def test_the_pretrained_network_is_kept_where_it_is_better(photo):
    tiles = photo[:192, :192, 1].reshape(6, 32, 6, 32).swapaxes(1, 2).reshape(36, 32, 32)
    cfa = CompressiveCFATransformer(max_iter=3, random_state=0).fit(tiles[::2])
    pretrained = recover(cfa.measure(tiles[1::4]), cfa.sensing_, value_range=cfa.value_range_)
    assert psnr(tiles[1::4], cfa.reconstruct(tiles[1::4])) > psnr(tiles[1::4], pretrained) - 0.3


@pytest.mark.parametrize("max_iter", [1, 20], ids=["network", "factor model"])
@pytest.mark.slow
def test_eta_and_alpha_weigh_either_prior_and_can_be_given_back(max_iter, small):
    def fit(**options):
        return CompressiveCFATransformer(**QUICK | {"max_iter": max_iter}, **options).fit(
            small[:300]
        )

    cfa, images = fit(), small[-8:]
    assert cfa.prior_ == ("factors" if max_iter > 1 else "network")
    again = fit(alpha=cfa.alpha_, eta=cfa.eta_)
    assert_array_equal(again.reconstruct(images), cfa.reconstruct(images))
    coders = (copy.copy(one).set_params(features="codes", max_iter=20) for one in (again, cfa))
    assert_array_equal(*(coder.transform(images) for coder in coders))
    heavy = fit(eta=cfa.eta_ / 30)
    assert_array_equal(heavy.components_, cfa.components_)
    assert heavy.score(images) < cfa.score(images) - 1
    same = copy.copy(cfa).set_params(alpha=30 * cfa.alpha_)
    assert_allclose(same.reconstruct(images), heavy.reconstruct(images), atol=1e-3)


def test_sparsity_bounds_the_codes_and_a_loose_bound_costs_little(fitted, small):
    images, scores = small[-10:], []
    for count in (10, 400):
        bounded = copy.copy(fitted).set_params(sparsity=count)
        assert np.count_nonzero(bounded.encode(images), axis=(1, 2, 3)).max() <= count
        scores.append(bounded.score(images))
    assert scores[0] + 3 < fitted.score(images) - 1.5 < scores[1]


def test_smooth_bright_images_come_back_under_a_bound(photo):
    scene = gaussian_filter(photo[:192, :192, 1], 1)
    tiles = scene.reshape(4, 48, 4, 48).swapaxes(1, 2).reshape(16, 48, 48)
    learner = ConvDictionaryLearner(sparsity=0.02, max_iter=30, random_state=0).fit(tiles[::2])
    assert psnr(tiles[1::2], learner.reconstruct(tiles[1::2])) > 30


def test_a_given_dictionary_draws_the_result_or_fit_says_why_not(small):
    filters = ConvDictionaryLearner(8, 5, max_iter=20, random_state=0).fit(small[:300]).components_
    cfa = CompressiveCFATransformer(**QUICK, dictionary=2 * filters).fit(small[:400])
    assert_array_equal(cfa.components_, 2 * filters)
    assert_allclose(cfa._model.prior.denoiser.weights["filters0"][0, :, 0], filters, atol=1e-6)
    with pytest.warns(
        UserWarning, match="dictionary serves the codes and the features, but not the recovery"
    ):
        CompressiveCFATransformer(dictionary=np.ones((2, 7, 7)), n_filters=2, max_iter=2).fit(
            small[:9]
        )


@pytest.mark.slow
def test_on_digits_a_default_fit_beats_no_fit_and_the_deep_one_gains_what_the_manual_says(digits):
    one, deep = (
        kind(csr=0.1, random_state=0).fit(digits[:1800])
        for kind in (CompressiveCFATransformer, DeepCFATransformer)
    )
    new = digits[-100:]
    unfitted = psnr(new, recover(one.measure(new), one.sensing_, value_range=(0, 1)))
    assert deep.prior_ == "fine-tuned network"
    assert deep.score(new) - 1.5 > one.score(new) > unfitted + 1


def test_the_deep_model_with_one_layer_is_the_one_layer_model(small):
    options = {"csr": 0.4, "max_iter": 8, "random_state": 0}
    deep = DeepCFATransformer((8, 8), (5, 3), layer=1, **options).fit(small[:60])
    one = CompressiveCFATransformer(8, 5, **options).fit(small[:60])
    assert_array_equal(deep.components_[0], one.components_)
    assert_array_equal(deep.get_feature_names_out(), one.get_feature_names_out())
    assert deep.score(small[-20:]) == pytest.approx(one.score(small[-20:]), abs=0.5)
