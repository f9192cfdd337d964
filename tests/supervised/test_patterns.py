"""Learned patterns, the decoder, and what the labels add."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from skcfa import CFAClassifier, CompressiveCFATransformer, DeepCFATransformer, recover
from skcfa._priors.value_range import ValueRange
from skcfa._supervised.decoder import Decoded
from skcfa._supervised.decoder_training import loss_gradient
from skcfa._supervised.labels import Labels
from skcfa._supervised.softmax import fit_softmax, hold_back
from skcfa.metrics import psnr
from skcfa.sensing import BlockSensing


def camera(count, sensing, **options):
    settings = {"csr": count / 196, "sensing": sensing, "max_iter": 20, "random_state": 0}
    return CompressiveCFATransformer(8, 5, **settings | options)


def test_decoder_gradient_matches_finite_differences():
    rng = np.random.RandomState(0)
    sizes = {
        "first": (3, 6),
        "second": (6, 6),
        "third": (6, 6),
        "pixels": (6, 5),
        "classes": (6, 2),
    }
    weights = {name: rng.randn(*size) for name, size in sizes.items()}
    weights |= {f"{name} bias": rng.randn(size[1]) for name, size in sizes.items()}
    white, labels = rng.randn(7, 3), Labels(np.arange(7) % 2, rng.rand(7), 1.0, 3.0, 2)
    rest = rng.rand(7, 5).round(), ValueRange(0.0, 1.0), labels
    _, gradient, by_white = loss_gradient(weights, white, *rest)
    for name, slope in (gradient | {"white": by_white}).items():
        change = 1e-6 * rng.randn(*slope.shape)
        moved = ({name: (weights | {"white": white})[name] + s * change} for s in (1, -1))
        up, down = (loss_gradient(weights | m, m.get("white", white), *rest)[0] for m in moved)
        assert np.vdot(slope, change) == pytest.approx((up - down) / 2, 1e-4)


@pytest.mark.parametrize("sensing", ["learned", "learned-binary"])
@pytest.mark.slow
def test_patterns_beat_random_ones_and_can_be_given_back(small, sensing):
    training, test = small[:300], small[-40:]
    cfa = camera(20, sensing).fit(training)
    patterns, found = cfa.sensing_, psnr(test, cfa.reconstruct(test))
    assert (type(patterns), patterns.shape) == (np.ndarray, (20, 196))
    assert (set(patterns.ravel()) == {0, 1}) == (sensing == "learned-binary")
    assert_allclose(cfa.measure(test), test.reshape(40, -1) @ patterns.T, atol=1e-4)
    assert found > camera(20, "gaussian").fit(training).score(test) + 2
    assert camera(20, patterns).fit(training).score(test) == pytest.approx(found, abs=0.7)


@pytest.mark.slow
def test_training_beats_principal_components_and_the_labels_buy_accuracy(small, labels):
    X, y, test, answers = small[:900], labels[:900], small[-500:], labels[-500:]
    plain, joint = (CFAClassifier(camera(4, "learned"), supervision=s).fit(X, y) for s in (0, 10))
    rows = X.reshape(900, -1)
    rival = make_pipeline(PCA(4), SVC(C=10)).fit(rows, y).score(test.reshape(500, -1), answers)
    assert joint.score(test, answers) > max(rival, plain.score(test, answers)) + 0.04
    principal = camera(4, PCA(4).fit(rows).components_).fit(X)
    assert plain.transformer_.score(test) > principal.score(test) + 0.2
    assert isinstance(plain.transformer_._model.prior.gaussian, Decoded)
    again = pickle.loads(pickle.dumps(joint))
    assert_array_equal(again.predict_proba(test[:5]), joint.predict_proba(test[:5]))
    assert len(joint.transformer_.get_feature_names_out()) == joint.coef_.shape[1]


def test_an_overconfident_softmax_is_calibrated():
    rng = np.random.RandomState(0)
    classes = rng.randint(3, size=12000)
    features = np.hstack([np.eye(3)[classes] + 0.7 * rng.randn(12000, 3), rng.randn(12000, 500)])
    labels = Labels(classes[:4000], np.ones(4000), 100.0, 1.0, 3)

    def excess(held):
        weights, bias = fit_softmax(features[:4000], labels, held, 0)
        chances = softmax(features[4000:] @ weights.T + bias, axis=1)
        return chances.max(axis=1).mean() - np.mean(chances.argmax(axis=1) == classes[4000:])

    assert abs(excess(hold_back(labels))) < 0.05 < 0.07 < excess(np.zeros(4000, bool))


@pytest.mark.slow
def test_large_images_get_blocks(photo):
    cfa = CompressiveCFATransformer(csr=0.1, sensing="learned", max_iter=3, random_state=0)
    sensing, scene = cfa.fit(photo[None, :128, :128, 1]).sensing_, photo[None, -64:, -64:, 1]
    assert isinstance(sensing, BlockSensing)
    assert sensing.matrix.shape == (102, 1024)
    drawn = cfa.set_params(sensing=BlockSensing(np.random.RandomState(0).randn(102, 1024), 32))
    random = psnr(scene, drawn.reconstruct(scene))
    designed = recover(drawn.set_params(sensing=sensing).measure(scene), sensing, (64, 64))
    assert psnr(scene, designed) > random + 0.3


@pytest.mark.parametrize("kind", [CompressiveCFATransformer, DeepCFATransformer])
def test_in_situ_is_refused_with_the_reason(small, kind):
    with pytest.raises(ValueError, match="designs patterns from clean images"):
        kind(sensing="learned", learn_from="measurements").fit(small[:30])


@pytest.mark.slow
def test_grid_search_designs_patterns_for_each_csr(small):
    grid = {"csr": [0.05, 0.2], "eta": [1.0, 5.0], "sparsity": [0.05]}
    search = GridSearchCV(camera(1, "learned", max_iter=8), grid, cv=2).fit(small[:60])
    assert search.best_estimator_.sensing_.shape == (39, 196)
    assert len(set(search.cv_results_["mean_test_score"])) == 4
