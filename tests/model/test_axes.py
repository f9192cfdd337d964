"""Convolution over one and three axes, and non-negative filters."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import convolve

from skcfa import (
    CFAClassifier,
    CompressiveCFATransformer,
    ConvDictionaryLearner,
    DeepCFATransformer,
    recover,
)
from skcfa._dictionary.dictionary import Dictionary
from skcfa._kernels.volume import fold, unroll
from skcfa.exceptions import UnusedParameterWarning
from skcfa.sensing import MaskSensing

KINDS = {
    "recording": ((5,), (40, 3)),
    "volume": ((3, 4, 2), (9, 8, 5)),
    "colour video": ((3, 3, 3), (8, 9, 4, 2)),
}
each_kind = pytest.mark.parametrize(("size", "shape"), KINDS.values(), ids=KINDS)


def planted(filters, n, shape, rng):
    axes = filters.ndim - 1
    sides = np.add(shape[:axes], filters.shape[1:]) - 1
    codes = (rng.rand(n, len(filters), *sides) < 0.01) * rng.uniform(
        1, 2, (n, len(filters), *sides)
    )
    return np.array(
        [sum(convolve(z, f, "valid") for z, f in zip(c, filters, strict=True)) for c in codes]
    )


def smooth(shape, n=24):
    return np.random.RandomState(0).randn(n, *shape).cumsum(axis=1).cumsum(axis=2)


@each_kind
@pytest.mark.parametrize("channels", ["shared", "separate"])
def test_codes_decode_by_convolution_over_the_named_axes(size, shape, channels):
    X, depth = smooth(shape), np.prod(shape[len(size) :], dtype=int)
    learner = ConvDictionaryLearner(16, size, channels=channels, max_iter=8, random_state=0).fit(X)
    codes, filters = learner.encode(X[:1]), learner.components_
    assert (learner.image_shape_, filters.shape) == (shape, (16, *size, *shape[len(size) :]))
    maps = codes[0] if channels == "separate" and depth > 1 else np.stack([codes[0]] * depth, -1)
    parts = filters.reshape(16, *size, depth)
    drawn = [
        sum(convolve(z[..., c], f[..., c], "valid") for z, f in zip(maps, parts, strict=True))
        for c in range(depth)
    ]
    expected = np.stack(drawn, -1).reshape(1, *shape)
    assert_allclose(learner.decode(codes), expected, atol=1e-4)
    assert_allclose(learner.reconstruct(X[:1]), expected, atol=1e-3)
    assert len(set(learner.get_feature_names_out())) == learner.transform(X[:1]).size


@given(st.integers(1, 2), st.integers(1, 2), st.integers(1, 5), st.integers(1, 5))
def test_fold_is_the_adjoint_of_unroll(banks, depth, length, frames):
    rng = np.random.RandomState(0)
    filters = rng.randn(banks, 3, depth, length, 2, 2)
    other = rng.randn(*unroll(filters, frames * banks * depth).shape)
    expected = np.vdot(unroll(filters, frames * banks * depth), other)
    assert np.vdot(filters, fold(other, filters.shape)) == pytest.approx(expected)


def test_a_volume_stack_has_the_gradient_of_finite_differences():
    rng = np.random.RandomState(0)
    layers = [rng.randn(1, 2, 1, 2, 3, 3), rng.randn(1, 3, 2, 2, 2, 2)]
    changes, maps = (
        [1e-3 * rng.randn(*f.shape) for f in layers],
        rng.randint(4, size=layers[1].shape),
    )

    def stack(sign):
        moved = [f + sign * c for f, c in zip(layers, changes, strict=True)]
        return Dictionary(moved, [(2, 2)], [maps], (0, 1), deep=True)

    by = rng.randn(*stack(0).for_solver(4).shape)
    expected = np.vdot(by, stack(1).for_solver(4) - stack(-1).for_solver(4)) / 2
    assert sum(map(np.vdot, stack(0).gradient(by), changes)) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("positive", [False, True])
def test_a_planted_filter_of_three_axes_is_found(positive):
    rng = np.random.RandomState(0)
    truth = rng.randn(1, 3, 3, 3) ** (1 + positive)
    X = planted(truth, 30, (12, 12, 8), rng)
    learner = ConvDictionaryLearner(
        4, (4, 4, 4), positive_filters=positive, max_iter=60, random_state=0
    )
    found = learner.fit(X).components_
    best = max(np.abs(convolve(truth[0], f[::-1, ::-1, ::-1])).max() for f in found)
    assert best > 0.95 * np.linalg.norm(truth)
    assert (found.min() >= 0) == positive


@each_kind
@pytest.mark.parametrize("deep", [False, True])
@pytest.mark.parametrize("source", ["images", "measurements"])
@pytest.mark.slow
def test_both_transformers_recover_and_are_stored(size, shape, deep, source):
    X, options = (
        smooth(shape, 12),
        {"csr": 0.5, "max_iter": 2, "learn_from": source, "random_state": 0},
    )
    if deep:
        cfa = DeepCFATransformer(
            (3, 2), (size, (2,) * len(size)), pool_size=2, training="joint", **options
        )
    else:
        cfa = CompressiveCFATransformer(3, size, **options)
    found = cfa.fit(X).set_params(features="codes", max_iter=10).reconstruct(X[:3])
    codes = cfa.encode(X[:3])
    assert found.shape == cfa.decode(codes).shape == X[:3].shape
    assert codes.ndim == 2 + len(size)
    assert np.linalg.norm(found - X[:3]) < 0.5 * np.linalg.norm(X[:3])
    assert_array_equal(pickle.loads(pickle.dumps(cfa)).reconstruct(X[:3]), found)


@each_kind
def test_a_learner_passes_its_axes_on(size, shape):
    X = smooth(shape)
    learner = ConvDictionaryLearner(4, size, max_iter=5, random_state=0).fit(X)
    with pytest.warns(UnusedParameterWarning, match="but not the recovery"):
        cfa = CompressiveCFATransformer(dictionary=learner, max_iter=5, random_state=0).fit(X)
    assert_allclose(cfa.components_, learner.components_)


def test_recordings_may_change_their_length():
    X = smooth((60, 2))
    learner = ConvDictionaryLearner(4, (5,), max_iter=5, random_state=0).fit([X[0], X[1, :50]])
    assert learner.decode(learner.encode(X[:2, :33])).shape == (2, 33, 2)


def test_recover_reads_a_narrow_picture_as_a_recording():
    waves = np.sin(np.arange(200)[:, None] / [9, 14])
    seen = np.random.RandomState(0).rand(200, 2) < 0.5
    assert np.abs(recover(waves[seen], MaskSensing(seen)) - waves).mean() < 0.03


def test_shapes_that_do_not_suit_the_filters_are_refused():
    with pytest.raises(ValueError, match="a size for each axis"):
        ConvDictionaryLearner(2, (3, 3, 3)).fit(smooth((8, 8)))
    with pytest.raises(ValueError, match=r"filter_size=\(length,\)"):
        ConvDictionaryLearner(2).fit(smooth((40, 2)))


@pytest.mark.slow
def test_filters_stay_non_negative_through_every_training(small, labels):
    options = {"positive_filters": True, "max_iter": 3, "random_state": 0}
    deep = DeepCFATransformer((4, 4), (5, 2), pool_size=2, training="joint", **options)
    for cfa in deep, CompressiveCFATransformer(4, 5, learn_from="measurements", **options):
        layers = CFAClassifier(cfa).fit(small[:40], labels[:40]).transformer_.components_
        assert min(layer.min() for layer in layers) >= 0
