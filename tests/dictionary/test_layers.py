"""Pooling, projection, and the deep transformer."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import synthesize
from scipy.signal import convolve2d

from skcfa import DeepCFATransformer
from skcfa._dictionary.block_codes import block_codes, pool
from skcfa._dictionary.coding import sparse_code
from skcfa._dictionary.dictionary import Dictionary, unpool
from skcfa._dictionary.filters import random_filters
from skcfa._dictionary.layers import most_activated
from skcfa._kernels.convolution import Convolution
from skcfa.exceptions import InputWarning

QUICK = {"n_filters": (6, 8), "filter_size": (5, 3), "pool_size": 2, "max_iter": 15}
FILTERS = random_filters((1, 6, 1, 5, 4), np.random.RandomState(0))


def codes_in_blocks(images, size, greedy):
    code = partial(sparse_code, filters=FILTERS, alpha=0.1, eta=1.0, max_iter=40)
    return block_codes(images, FILTERS, code, size=size, greedy_alpha=0.1 if greedy else None)


@given(st.integers(1, 5), st.integers(1, 5), st.booleans())
def test_blocks_hold_one_code_at_most_so_pooling_loses_nothing(small, ph, pw, greedy):
    codes = codes_in_blocks(small[:2, None], (ph, pw), greedy)
    rows, columns = codes.shape[3:]
    counts = [
        np.count_nonzero(codes[..., i : i + ph, j : j + pw], axis=(3, 4))
        for i in range(0, rows, ph)
        for j in range(0, columns, pw)
    ]
    assert np.max(counts) == 1
    assert_array_equal(unpool(*pool(codes, (ph, pw)), (ph, pw))[..., :rows, :columns], codes)


def test_greedy_search_lowers_the_objective_of_max_unpooling(small):
    def objective(greedy):
        codes = codes_in_blocks(small[:10, None], (4, 4), greedy)[:, 0]
        images = np.array([synthesize(code, FILTERS[0, :, 0]) for code in codes])
        return np.sum((images - small[:10]) ** 2, axis=(1, 2)) / 2 + 0.1 * codes.sum(axis=(1, 2, 3))

    assert (objective(True) <= objective(False) + 1e-5).all()
    assert objective(True).sum() < 0.99 * objective(False).sum()


def random_dictionary(rng, used=(0, 1, 2)):
    filters = [rng.randn(1, 3, 2, 3, 4), rng.randn(1, 4, 3, 2, 3), rng.randn(1, 2, 4, 3, 2)]
    maps = [rng.randint(6, size=filters[1].shape), rng.randint(4, size=filters[2].shape)]
    return Dictionary(filters, [(2, 3), (2, 2)], maps, used, deep=True)


def draw(dictionary, layer, k, top, left, gain, canvas):
    """Synthesise one code by walking down through every layer, an entry at a time."""
    weights = dictionary.filters[layer][0, k]
    if layer == 0:
        canvas[:, top : top + weights.shape[1], left : left + weights.shape[2]] += gain * weights
        return
    ph, pw = dictionary.pools[layer - 1]
    for (c, i, j), weight in np.ndenumerate(weights):
        down, across = divmod(dictionary.positions[layer - 1][0, k, c, i, j], pw)
        corner = (top + i) * ph + down, (left + j) * pw + across
        draw(dictionary, layer - 1, c, *corner, gain * weight, canvas)


@given(st.integers(0, 99), st.integers(1, 2))
def test_projected_filter_equals_synthesis_through_all_the_layers(seed, layer):
    dictionary = random_dictionary(np.random.RandomState(seed))
    projected = dictionary.project()[layer][0, 1]
    canvas = np.zeros_like(projected)
    draw(dictionary, layer, 1, 0, 0, 1.0, canvas)
    assert_allclose(projected, canvas, atol=1e-10)


@pytest.mark.parametrize("used", [(0, 1, 2), (1,), (2,)])
def test_gradient_through_the_projection_matches_finite_differences(used):
    rng = np.random.RandomState(0)
    dictionary = random_dictionary(rng, used)
    probe = rng.randn(*dictionary.for_solver(1).shape)
    changes = [3e-3 * rng.randn(*f.shape) for f in dictionary.filters]

    def loss(sign):
        moved = [f + sign * change for f, change in zip(dictionary.filters, changes, strict=True)]
        return np.vdot(
            Dictionary(moved, dictionary.pools, dictionary.positions, used, deep=True).for_solver(
                1
            ),
            probe,
        )

    found = sum(map(np.vdot, dictionary.gradient(probe), changes))
    assert found == pytest.approx((loss(1) - loss(-1)) / 2, rel=2e-3)


def test_most_activated_map_is_the_one_that_was_planted():
    rng = np.random.RandomState(0)
    filters, planted = rng.rand(1, 1, 2, 3, 3) + 0.5, rng.randint(4, size=(2, 3, 3))
    convolution, maps = Convolution(filters, (2, 8, 8)), np.zeros((1, 1, 1, 10, 10))
    maps[..., 5, 6] = 1
    codes, positions = convolution.pack(maps), np.zeros((1, 2, 8, 8), int)
    positions[0, :, 3:6, 4:7] = planted
    found = most_activated(
        convolution, codes, convolution.synthesize(codes), positions, 4, convolution.filters.shape
    )
    assert_array_equal(found[0, 0], planted)


def test_fitted_upper_filter_is_a_sum_of_first_layer_filters(small):
    deep = DeepCFATransformer(**{**QUICK, "pool_size": 1}, prior="l1", random_state=0)
    first, upper = deep.fit(small[:40]).components_
    drawn = sum(convolve2d(upper[2, ..., c], first[c]) for c in range(6))
    assert_allclose(deep.projected_components_[1][2], drawn / np.linalg.norm(drawn), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "n_maps"),
    [
        ({}, 14),
        ({"layer": 1, "unpooling": "greedy"}, 6),
        ({"layer": 2, "training": "joint", "prior": "l1"}, 8),
        ({"learn_from": "measurements", "value_range": (0, 1), "pool_size": 5}, 14),
        ({"n_filters": (4, 4, 3), "filter_size": ((5, 4), 2, 2), "pool_size": (3, 2)}, 11),
        ({"prior": "learned", "unrolled_steps": 5}, 14),
        ({"n_filters": (6,), "filter_size": 5}, 6),
    ],
    ids=str,
)
@pytest.mark.slow
def test_deep_model_recovers_digits(options, n_maps, small):
    deep = DeepCFATransformer(**{**QUICK, **options}, csr=0.5, random_state=0).fit(small[:40])
    assert deep.encode(small[:2]).shape[1] == n_maps
    assert deep.transform(small[:2]).shape[1] == len(deep.get_feature_names_out())
    assert deep.score(small[-20:]) > 16
    assert deep.partial_fit(small[40:50]).score(small[-20:]) > 16


def test_joint_training_codes_the_images_better(small):
    def objective(training):
        deep = DeepCFATransformer(**QUICK, layer=2, training=training, prior="l1", csr=1, alpha=0.1)
        codes = deep.set_params(max_iter=40, random_state=0).fit(small[:100]).encode(small[-30:])
        return np.sum((deep.decode(codes) - small[-30:]) ** 2) / 2 + 0.1 * np.abs(codes).sum()

    assert objective("joint") < 0.97 * objective("layerwise")


@pytest.mark.parametrize("channels", ["shared", "separate"])
@pytest.mark.slow
def test_deep_model_takes_colour(channels, photo):
    images = photo[:96, :120].reshape(4, 24, 5, 24, 3).swapaxes(1, 2).reshape(20, 24, 24, 3)
    deep = DeepCFATransformer(**QUICK, channels=channels, sensing="mask", noise=0, random_state=0)
    assert deep.fit(images[:10]).projected_components_[1].shape == (8, 10, 10, 3)
    with pytest.warns(InputWarning, match="cut off"):  # These five are nearly all sky.
        deep.partial_fit(images[:5])
    assert deep.score(images[10:]) > 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": 3}, "only 2 layer"),
        ({"filter_size": (9, 7, 5)}, "needs 2"),
        ({"pool_size": (3, 3)}, "needs 1"),
        ({"n_filters": (16, 0)}, "n_filters"),
    ],
)
def test_layers_that_do_not_add_up_are_refused(options, message, small):
    with pytest.raises(ValueError, match=message):
        DeepCFATransformer(**options).fit(small[:5])
