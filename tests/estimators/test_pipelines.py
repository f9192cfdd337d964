"""The estimators among scikit-learn's other tools."""

import copy
from unittest.mock import Mock

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedShuffleSplit, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC
from sklearn.utils.fixes import parse_version

from skcfa import (
    CFAClassifier,
    CompressiveCFATransformer,
    ConvDictionaryLearner,
    DeepCFATransformer,
)
from skcfa._recovery.batch import recover_batch
from skcfa._runtime.memo import Recent
from skcfa.metrics import psnr, psnr_scorer

GRID = {"csr": [0.1, 0.5], "eta": [0.3, 30.0], "sparsity": [0.002, 0.05]}


def quick(**options):
    return CompressiveCFATransformer(8, 5, max_iter=10, random_state=0, **options)


@pytest.fixture(scope="module")
def features(digits):
    cfa = CompressiveCFATransformer(max_iter=20, random_state=0)
    return cfa, cfa.fit_transform(digits[:500]), cfa.transform(digits[-200:])


@pytest.mark.xdist_group("features")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("classifier", [SVC(), LogisticRegression()], ids=repr)
@pytest.mark.slow
def test_pipeline_classifies_digits_with_no_scaler(classifier, features, digits, labels):
    cfa, training, test = features
    pipe = Pipeline(
        [("cfa", copy.copy(cfa)), ("classifier", classifier.fit(training, labels[:500]))]
    )
    predicted = classifier.predict(test)
    assert np.mean(predicted == labels[-200:]) > 0.9
    Y = cfa.measure(digits[-20:])
    assert_array_equal(pipe.set_params(cfa__input="measurements").predict(Y), predicted[-20:])


@pytest.mark.slow
def test_grid_search_without_labels_is_changed_by_each_parameter(small):
    search = GridSearchCV(quick(), GRID, cv=2, n_jobs=2, error_score="raise").fit(small[:30])
    scores = search.cv_results_["mean_test_score"].reshape(2, 2, 2)
    for axis in range(3):
        assert np.abs(np.diff(scores, axis=axis)).max() > 0.1
    assert search.best_params_["csr"] == 0.5


@pytest.mark.slow
def test_grid_search_with_labels_is_changed_by_each_parameter(small, labels):
    pipe = Pipeline([("cfa", quick()), ("classifier", LogisticRegression(max_iter=1000))])
    grid = {f"cfa__{name}": values for name, values in GRID.items()}
    split = StratifiedShuffleSplit(1, test_size=0.5, random_state=0)
    search = GridSearchCV(
        pipe, grid, scoring="neg_log_loss", cv=split, n_jobs=2, error_score="raise"
    )
    scores = search.fit(small[:60], labels[:60]).cv_results_["mean_test_score"].reshape(2, 2, 2)
    for axis in range(3):
        assert np.abs(np.diff(scores, axis=axis)).max() > 1e-3
    assert search.best_params_["cfa__csr"] == 0.5


@pytest.mark.parametrize("wrap", [lambda x: x, FrozenEstimator, lambda x: x.components_])
def test_dictionary_survives_clone_and_grid_search(wrap, small):
    learner = ConvDictionaryLearner(4, 3, max_iter=5).fit(small[100:120])
    cfa = clone(quick(dictionary=wrap(learner), prior="l1").set_params(n_filters=4, filter_size=3))
    search = GridSearchCV(cfa, {"csr": [0.2, 0.4]}, cv=2, error_score="raise").fit(small[:10])
    assert_array_equal(search.best_estimator_.components_, learner.components_)


@pytest.mark.parametrize(
    ("estimator", "change", "more"),
    [
        (quick(), {"eta": 2.0, "sparsity": 0.05}, 1),  # Only the features are weighed anew.
        (quick(), {"csr": 0.5}, 1),  # The prior is chosen anew.
        (quick(), {"noise": 0.05}, 1),
        (ConvDictionaryLearner(4, 3, max_iter=5, random_state=0), {"sparsity": 0.05}, 1),
        (DeepCFATransformer((4, 4), 3, prior="l1", max_iter=5, random_state=0), {"csr": 0.5}, 0),
    ],
    ids=["weights", "csr", "noise", "learner", "layers"],
)
def test_memory_spares_the_learning_and_changes_no_result(estimator, change, more, small, tmp_path):
    def stored():
        return len(list(tmp_path.rglob("output.pkl")))

    kept = clone(estimator).set_params(memory=tmp_path).fit(small[:20])
    count = stored()
    kept.set_params(**change).fit(small[:20])
    assert stored() - more == count >= 2
    plain = clone(estimator).set_params(**change).fit(small[:20])
    assert_array_equal(kept.transform(small[-3:]), plain.transform(small[-3:]))
    assert_array_equal(kept.encode(small[-3:]), plain.encode(small[-3:]))
    kept.fit(small[20:40])
    assert stored() == 2 * count + more


@pytest.mark.parametrize(
    ("change", "shared"),
    [
        ({"sparsity": 0.05}, True),
        ({"eta": 16.0}, False),
        ({"sensing": "hadamard"}, False),
        ({"noise": 0.05}, False),
        ({"value_range": (0, 0.5)}, False),
        ({"transform_max_iter": 2}, False),
    ],
)
def test_with_memory_only_sparsity_shares_a_recovery(change, shared, small, tmp_path, monkeypatch):
    kept, plain = quick().set_params(memory=tmp_path).fit(small[:20]), quick().fit(small[:20])
    kept.transform(small[-3:])
    expected = plain.set_params(**change).transform(small[-3:])
    spy = Mock(wraps=recover_batch)
    monkeypatch.setattr("skcfa._estimators.compressive.recover_batch", spy)
    assert_array_equal(kept.set_params(**change).transform(small[-3:]), expected)
    assert spy.called != shared


def test_recent_arrays_are_forgotten_past_the_limit():
    recent = Recent(most_bytes=2 * 80)
    for key in "abc":
        recent.get(key, lambda: (np.zeros(10),))
    assert [recent.get(key, lambda: (np.ones(10),))[0][0] for key in "cba"] == [0, 0, 1]


def test_fit_transform_equals_fit_then_transform(small):
    assert_allclose(
        quick().fit_transform(small[:30]), quick().fit(small[:30]).transform(small[:30]), atol=1e-6
    )


@pytest.mark.slow
def test_a_matrix_per_image_is_routed_as_metadata(small, labels):
    matrices = np.random.RandomState(0).standard_normal((60, 120, 196))
    measurements = np.einsum("nmp,np->nm", matrices, small[:60].reshape(60, -1))
    with sklearn.config_context(enable_metadata_routing=True):
        cfa = quick(input="measurements", prior="l1")
        cfa.set_fit_request(sensing=True).set_transform_request(sensing=True)
        pipe = Pipeline([("cfa", cfa), ("classifier", SVC())])
        # Older releases do not route metadata from cross-validation to a Pipeline's score.
        if parse_version(sklearn.__version__) >= parse_version("1.9"):
            routed = {"params": {"sensing": matrices}, "error_score": "raise"}
            assert cross_val_score(pipe, measurements, labels[:60], cv=2, **routed).mean() > 0.35
        pipe = clone(pipe).fit(measurements[:40], labels[:40], sensing=matrices[:40])
        own, swapped = (
            pipe.score(measurements[40:], labels[40:60], sensing=matrices[rows])
            for rows in (slice(40, 60), slice(20))
        )
    assert own > 0.35 > swapped


def test_psnr_scorer_finds_what_recovers_the_images(fitted, small, labels):
    X, doubling = small[-6:], FunctionTransformer(lambda X: 2 * X)
    expected = psnr(X, fitted.reconstruct(X), data_range=fitted.scale_, cap=np.inf)
    assert psnr_scorer(fitted, X) == pytest.approx(expected, abs=0.01)
    inner = Pipeline([("cfa", fitted), ("svc", SVC())])
    assert psnr_scorer(Pipeline([("first", doubling), ("rest", inner)]), X / 2) == fitted.score(X)
    classifier = CFAClassifier(quick(prior="l1")).fit(small[:20], labels[:20])
    assert psnr_scorer(classifier, X, labels[-6:]) == classifier.transformer_.score(X)
    with pytest.raises(TypeError, match="nothing that recovers"):
        psnr_scorer(Pipeline([("svc", SVC())]), X)
