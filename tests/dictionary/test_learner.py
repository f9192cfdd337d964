"""Learning from clean images, and coding."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import matches, planted_images, synthesize, unit_filters

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner
from skcfa.metrics import psnr


@pytest.fixture(scope="module")
def learner(small):
    return ConvDictionaryLearner(8, (5, 4), max_iter=30, tol=0, random_state=0).fit(small[:200])


def test_planted_filters_are_recovered():
    rng = np.random.RandomState(0)
    planted = unit_filters(rng, 3, 5, 5)
    images = planted_images(planted, 100, 20, 0.004, rng)
    learner = ConvDictionaryLearner(6, 7, alpha=0.15, random_state=0).fit(images)
    assert matches(planted, learner.components_).min() > 0.97


def test_filters_have_unit_norm_and_the_objective_falls(learner):
    assert_allclose(np.linalg.norm(learner.components_, axis=(1, 2)), 1, rtol=1e-5)
    assert len(learner.objective_history_) == learner.n_iter_ == 30
    assert learner.objective_history_[-5:].mean() < 0.9 * learner.objective_history_[0]


def test_codes_and_filters_are_oriented_for_scipy(learner, small):
    codes = learner.encode(small[:2])
    assert codes.shape == (2, 8, 18, 17)
    assert_allclose(synthesize(codes[1], learner.components_), learner.decode(codes)[1], atol=1e-5)
    assert_allclose(learner.decode(codes), learner.reconstruct(small[:2]), atol=1e-5)


@pytest.mark.parametrize("size", [4, 5, (2, 7)])
@pytest.mark.parametrize("kind", [ConvDictionaryLearner, CompressiveCFATransformer])
def test_reconstruction_is_not_shifted(kind, size, small):
    recovered = kind(8, size, max_iter=15, random_state=0).fit(small[:15]).reconstruct(small[:15])
    scores = {
        shift: psnr(small[:15], np.roll(recovered, np.subtract(shift, 1), (1, 2)))
        for shift in np.ndindex(3, 3)
    }
    assert max(scores, key=scores.get) == (1, 1)


@given(st.integers(1, 60), st.booleans(), st.booleans())
def test_sparsity_is_respected_exactly(small, count, as_share, positive):
    sparsity = (count + 0.5) / (4 * 16 * 16) if as_share else count
    learner = ConvDictionaryLearner(4, 3, sparsity=sparsity, positive=positive, max_iter=5)
    codes = learner.set_params(random_state=0).fit(small[:5]).encode(small[:5])
    found = np.count_nonzero(codes, axis=(1, 2, 3))
    assert found.max() == count
    assert codes.min() >= 0 or not positive


@pytest.mark.parametrize("prior", ["adaptive", "l1"])
def test_compressive_codes_respect_sparsity(prior, small):
    cfa = CompressiveCFATransformer(4, 3, sparsity=12, prior=prior, max_iter=10, random_state=0)
    codes = cfa.fit(small[:10]).encode(small[:10])
    assert set(np.count_nonzero(codes, axis=(1, 2, 3))) == {12}


def test_inverse_transform_undoes_codes_but_not_pooling(small):
    flat = small[:20].reshape(20, -1)
    learner = ConvDictionaryLearner(4, 3, features="codes", max_iter=10, random_state=0).fit(flat)
    codes = learner.transform(flat)
    assert codes.shape[1] == len(learner.get_feature_names_out())
    expected = learner.reconstruct(flat).reshape(20, -1)
    assert_allclose(learner.inverse_transform(codes), expected, atol=1e-5)
    with pytest.raises(ValueError, match='features="codes"'):
        learner.set_params(features="pooled").inverse_transform(codes)


def test_partial_fit_over_a_stream_reaches_the_quality_of_fit(small):
    def objective(learner):
        codes = learner.encode(small[-50:])
        misfit = learner.decode(codes) - small[-50:]
        return np.sum(misfit**2) / 2 + 0.1 * np.abs(codes).sum()

    whole = ConvDictionaryLearner(8, 5, alpha=0.1, max_iter=30, random_state=0).fit(small[:1900])
    stream = ConvDictionaryLearner(8, 5, alpha=0.1, max_iter=30, random_state=0)
    first = objective(stream.partial_fit(small[:60]))
    for start in range(60, 1860, 60):
        stream.partial_fit(small[start : start + 60])
    assert objective(stream) < min(1.02 * objective(whole), 0.95 * first)


def test_codes_that_are_all_zero_get_a_warning(small):
    with pytest.warns(UserWarning, match="Lower alpha"):
        learner = ConvDictionaryLearner(4, 3, alpha=50.0, max_iter=3).fit(small[:5])
    with pytest.warns(UserWarning, match="Lower alpha"):
        learner.encode(small[:5])


def test_images_of_differing_sizes_are_learned_from_and_reconstructed(photo):
    images = [photo[:70, :90], photo[100:160, :200], photo[50:121, 200:263]]
    learner = ConvDictionaryLearner(16, 5, max_iter=15, random_state=0).fit(images)
    recovered = learner.reconstruct(images)
    assert [image.shape for image in recovered] == [image.shape for image in images]
    assert psnr(images, recovered) > 22


def test_learning_stops_when_the_filters_have_settled_unless_tol_is_zero(small):
    early, whole = (
        ConvDictionaryLearner(4, 3, max_iter=80, tol=tol, random_state=0).fit(small[:100])
        for tol in (1e-3, 0)
    )
    assert early.n_iter_ < whole.n_iter_ == 80
    assert early.score(small[-20:]) > whole.score(small[-20:]) - 0.5
