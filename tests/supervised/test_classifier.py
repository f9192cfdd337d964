"""The joint classifier."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from skcfa import (
    CFAClassifier,
    CompressiveCFATransformer,
    ConvDictionaryLearner,
    DeepCFATransformer,
)
from skcfa._dictionary.layers import coding_gradient
from skcfa._dictionary.learning import FilterTrainer
from skcfa._runtime.workers import Workers
from skcfa._supervised.filter_tuning import softmax_loss
from skcfa.metrics import psnr


def quick(**options):
    return CompressiveCFATransformer(8, 5, csr=0.4, max_iter=15, random_state=0, **options)


@pytest.mark.parametrize("shape", [(9, 11, 2), (40,)], ids=str)
def test_softmax_gradients_match_finite_differences(shape):
    rng = np.random.RandomState(0)
    learner = ConvDictionaryLearner(3, 3, image_shape=shape, max_iter=1, random_state=0)
    pyramid = learner.fit(rng.randn(9, *shape))._model.features
    inputs, labels = rng.randn(5, 1, *(shape if shape[1:] else (1, 40, 1))), rng.randint(4, size=5)
    names = [name for bank in pyramid.banks for name in bank.names()]
    smooth = [not re.search("peak|weighted", name) for name in names]
    values = [rng.randn(len(smooth), 4) * np.c_[smooth], rng.randn(4)]
    values += [np.float64(bank.filters) for bank in pyramid.banks]

    def run(values):
        banks = (replace(b, filters=f) for b, f in zip(pyramid.banks, values[2:], strict=True))
        moved = replace(pyramid, banks=tuple(banks))
        return softmax_loss(moved, *values[:2], inputs, labels, np.arange(5.0))

    for i, slope in enumerate(run(values)[1]):
        change = 1e-7 * rng.randn(*slope.shape)
        up, down = (run([*values[:i], values[i] + s * change, *values[i + 1 :]]) for s in (1, -1))
        assert np.vdot(slope, change) == pytest.approx((up[0] - down[0]) / 2, rel=1e-3)


def test_coding_gradient_matches_finite_differences(monkeypatch):
    monkeypatch.setattr("skcfa._dictionary.layers._CODING_STEPS", 3000)
    rng = np.random.RandomState(0)
    filters, images = rng.randn(1, 2, 1, 3, 3) / 3, rng.randn(2, 1, 6, 6)
    trainer = FilterTrainer(Workers(1), rng, alpha=0.5, eta=1.0)
    change = 1e-5 * rng.randn(*filters.shape)
    above, below = (coding_gradient(filters + s * change, images, trainer)[0] for s in (1, -1))
    found = np.vdot(coding_gradient(filters, images, trainer)[1], change)
    assert found == pytest.approx((above - below) / 2, rel=1e-3)


@pytest.mark.filterwarnings("error::FutureWarning")
def test_without_supervision_it_is_the_pipeline(small, labels):
    joint = CFAClassifier(quick(), C=3, supervision=0).fit(small[:100], labels[:100])
    penalty = {"alpha": 1 / 3} if "alpha" in LogisticRegression().get_params() else {"C": 3}
    apart = make_pipeline(quick(), LogisticRegression(**penalty, max_iter=1000)).fit(
        small[:100], labels[:100]
    )
    assert_allclose(joint.predict_proba(small[-20:]), apart.predict_proba(small[-20:]), atol=1e-4)


@pytest.mark.parametrize(
    "transformer",
    [quick(), DeepCFATransformer((4, 4), (5, 2), pool_size=2, max_iter=15, random_state=0)],
    ids=["one layer", "deep"],
)
@pytest.mark.slow
def test_supervision_fits_the_filters_to_the_labels(transformer, small, labels):
    transformer = clone(transformer).set_params(prior="l1", csr=0.7)

    def loss(supervision, rows):
        classifier = CFAClassifier(transformer, supervision=supervision)
        chances = classifier.fit(small[rows], labels[rows]).predict_proba(small[-200:])
        return -np.log(chances[np.arange(200), labels[-200:]]).mean()

    with_labels, without = np.mean(
        [[loss(s, r) for s in (5, 0)] for r in np.c_[:360].reshape(3, -1)], 0
    )
    assert with_labels < 0.99 * without


def test_score_takes_weights_and_a_sensing_for_each_image(small, labels):
    classifier = CFAClassifier(quick(prior="l1"), supervision=0).fit(small[:100], labels[:100])
    matrices, images, truth = np.tile(np.eye(196), (12, 1, 1)), small[-12:], labels[-12:]
    right = classifier.predict(images, sensing=matrices) == truth
    weighted = classifier.score(images, truth, np.arange(12), sensing=matrices)
    assert weighted == pytest.approx(np.average(right, weights=np.arange(12)))
    assert classifier.score(images, truth, sensing=matrices[:, :9]) < right.mean() - 0.3


@pytest.mark.parametrize("names", [["even", "odd"], [True, False], [-7, 0, 12]], ids=str)
def test_labels_of_any_type_come_back(names, small, labels):
    keep = np.flatnonzero(labels[:300] < len(names))
    y = np.array(names)[labels[keep]]
    predicted = CFAClassifier(quick()).fit(small[keep], list(y)).predict(small[keep])
    assert predicted.dtype == y.dtype
    assert np.mean(predicted == y) > 0.9


def test_fitted_classifier_serves_a_camera(small, labels):
    classifier = CFAClassifier(quick()).fit(small[:100], labels[:100])
    expected, measurements = (
        classifier.predict(small[-9:]),
        classifier.transformer_.measure(small[-9:]),
    )
    classifier.set_params(transformer__input="measurements")
    assert_array_equal(classifier.predict(measurements), expected)
    assert psnr(small[-9:], classifier.reconstruct(measurements)) > 22


@pytest.mark.slow
def test_classifier_learns_from_measurements_alone(fitted, small, labels):
    cfa = quick(sensing=fitted.sensing_, input="measurements", value_range=(0, 1))
    classifier = CFAClassifier(cfa).fit(fitted.measure(small[:200]), labels[:200])
    assert classifier.score(fitted.measure(small[-100:]), labels[-100:]) > 0.7
