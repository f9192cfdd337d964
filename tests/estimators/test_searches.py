"""What a search needs: quick features, gentle parameters, and a scorer that goes anywhere."""

import copy
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

from skcfa import (
    CFAClassifier,
    CompressiveCFATransformer,
    ConvDictionaryLearner,
    DeepCFATransformer,
)
from skcfa.exceptions import RecoveryWarning, UnusedParameterWarning
from skcfa.metrics import psnr_scorer


def learner(size=3, seed=0):
    return ConvDictionaryLearner(4, size, max_iter=2, random_state=seed)


@pytest.mark.parametrize("sensing", ["gaussian", "mask"], ids=["message passing", "ADMM"])
@pytest.mark.parametrize("most", [1, 2, 5])
def test_transform_max_iter_bounds_the_iterations(sensing, most, fitted, small, monkeypatch):
    kind, seen = type(fitted._model.prior.denoiser), set()
    denoise = kind.__call__
    monkeypatch.setattr(kind, "__call__", lambda *a, **k: seen.add(k["view"]) or denoise(*a, **k))
    cfa = copy.copy(fitted).set_params(sensing=sensing, transform_max_iter=most)
    with warnings.catch_warnings():  # So rough an image may not predict its measurements.
        warnings.simplefilter("ignore", RecoveryWarning)
        assert np.isfinite(cfa.transform(small[-4:])).all()
    assert seen == set(range(most))


def test_features_come_from_a_short_recovery_and_with_none_from_the_whole(fitted, small):
    images, whole = small[-20:], copy.copy(fitted).set_params(transform_max_iter=None)
    expected = fitted._model.features(fitted.reconstruct(images)[:, None])
    assert_allclose(whole.transform(images), expected, atol=1e-4)
    assert_array_equal(whole.reconstruct(images), fitted.reconstruct(images))
    assert 0 < np.linalg.norm(fitted.transform(images) - expected) < 0.3 * np.linalg.norm(expected)


def test_a_short_recovery_still_warns_of_other_units(fitted, small):
    with pytest.warns(RecoveryWarning, match="same units"):
        fitted.transform(255 * small[-3:])


def test_a_count_also_shortens_the_papers_solver(small):
    cfa = CompressiveCFATransformer(4, 3, prior="l1", max_iter=30, random_state=0).fit(small[:30])
    auto, whole, short = (
        cfa.set_params(transform_max_iter=most).transform(small[:3]) for most in ("auto", None, 8)
    )
    assert_array_equal(auto, whole)
    assert np.abs(short - whole).max() > 0.01


def test_every_suggested_sparsity_acts_on_the_features_but_gently(digits):
    model = ConvDictionaryLearner(max_iter=5, random_state=0).fit(digits[:60])
    free, *bounded = (
        model.set_params(sparsity=share).transform(digits[-20:]).ravel()
        for share in (None, 0.01, 0.002)
    )
    loose, tight = (np.corrcoef(free, other)[0, 1] for other in bounded)
    assert 0.85 < tight < loose < 0.9999


def test_automatic_windows_follow_the_data(digits):
    def windows(X):
        names = learner(5).fit(X).get_feature_names_out()
        return sum(name.startswith("scale1_filter0_pos_r0_c") for name in names)

    rng = np.random.RandomState(0)
    anywhere = [np.roll(image, rng.randint(28, size=2), (0, 1)) for image in digits[:200]]
    assert (windows(digits[:200]), windows(np.array(anywhere))) == (7, 2)


def test_frozen_learners_in_a_grid_stay_fitted(small):
    learners = [learner(seed=seed).fit(small[100:130]) for seed in (0, 1)]
    cfa = CompressiveCFATransformer(prior="l1", max_iter=10, random_state=0)
    search = GridSearchCV(cfa, {"dictionary": [FrozenEstimator(one) for one in learners]}, cv=2)
    best = search.fit(small[:8]).best_estimator_
    assert_allclose(best.components_, learners[search.best_index_].components_)


@pytest.mark.parametrize(
    ("kind", "size"), [(CompressiveCFATransformer, 9), (DeepCFATransformer, (7, 2))]
)
def test_a_size_that_is_only_another_estimators_default_is_warned_of(kind, size, small):
    filters = np.random.RandomState(0).randn(16, 5, 5)
    with pytest.warns(UnusedParameterWarning, match="filter_size"):
        kind(filter_size=size, dictionary=filters, prior="l1", max_iter=10).fit(small[:4])


@pytest.mark.parametrize(
    "wrap",
    [
        lambda cfa: make_pipeline(FunctionTransformer(), cfa, RidgeClassifier()),
        lambda cfa: make_pipeline(make_union(cfa, cfa), RidgeClassifier()),
        lambda cfa: ColumnTransformer([("pixels", cfa, slice(196))]),
        lambda cfa: GridSearchCV(make_pipeline(cfa, RidgeClassifier()), {}, cv=2),
        lambda cfa: OneVsRestClassifier(make_pipeline(cfa, RidgeClassifier())),
        lambda cfa: CalibratedClassifierCV(make_pipeline(cfa, RidgeClassifier()), cv=2),
    ],
    ids=["pipeline", "union", "columns", "search", "one against the rest", "calibrated"],
)
def test_the_scorer_finds_the_transformer_in_wrappers(wrap, small):
    X, alone = small[:12].reshape(12, -1), learner().fit(small[:12].reshape(12, -1))
    model = wrap(FrozenEstimator(alone)).fit(X, np.arange(12) % 2)
    assert psnr_scorer(model, X) == pytest.approx(alone.score(X))


def test_the_scorer_weighs_the_images_also_beside_other_scorers(small):
    model, X = learner().fit(small[:12]), small[:3]
    expected = (model.score(X[:1]) + 3 * model.score(X[2:])) / 4
    assert psnr_scorer(model, X, sample_weight=[1, 0, 3]) == pytest.approx(expected)
    cfa = CompressiveCFATransformer(4, 3, prior="l1", max_iter=10, random_state=0)
    scoring = {"accuracy": "accuracy", "psnr": psnr_scorer}
    search = GridSearchCV(CFAClassifier(cfa), {}, scoring=scoring, refit=False, cv=2)
    search.fit(small[:12], np.arange(12) % 2, sample_weight=np.ones(12))
    assert search.cv_results_["mean_test_psnr"][0] > 10
