"""Recovery from measurements."""

import copy
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import matches, planted_images, unit_filters
from scipy.linalg import null_space
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, baselines, recover
from skcfa.exceptions import InputWarning, RecoveryWarning
from skcfa.metrics import psnr

QUICK = {"n_filters": 8, "filter_size": 5, "max_iter": 30, "random_state": 0}


def test_default_recovery_beats_total_variation_and_the_linear_estimate(fitted, small):
    images = small[-40:]
    problem = fitted.measure(images), fitted.sensing_, (14, 14)
    rivals = [
        baselines.total_variation(*problem, value_range=(0, 1)),
        baselines.linear_estimate(*problem, training_images=small[:400]),
    ]
    assert psnr(images, fitted.reconstruct(images)) > max(psnr(images, r) for r in rivals) + 1


def test_images_are_seen_only_through_their_measurements(fitted, small):
    camera = copy.copy(fitted).set_params(input="measurements")
    measurements = small[-9:].reshape(9, -1) @ fitted.sensing_.T
    assert_allclose(fitted.measure(small[-9:]), measurements, atol=1e-5)
    assert_allclose(camera.reconstruct(measurements), fitted.reconstruct(small[-9:]), atol=1e-4)
    assert_allclose(camera.transform(measurements), fitted.transform(small[-9:]), atol=1e-4)


def test_recovery_stays_within_the_range(fitted, small):
    recovered = fitted.reconstruct(small[-20:])
    assert (recovered.min(), recovered.max()) == fitted.value_range_ == (0, 1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": "l1", "sensing": "hadamard"},
        {"sparsity": 30, "sensing": "mask", "eta": (0.01, 5)},
        {"prior": "learned", "unrolled_steps": 3},
    ],
    ids=str,
)
def test_result_is_independent_of_the_batch_and_of_n_jobs(options, small):
    one, two = (
        CompressiveCFATransformer(**QUICK, **options, n_jobs=n).fit(small[:40]) for n in (1, 2)
    )
    assert_array_equal(one.components_, two.components_)
    together = two.transform(small[-30:])
    assert_allclose(one.transform(small[-30:]), together, atol=1e-5)
    assert_allclose(two.transform(small[-7:-6]), together[-7:-6], atol=1e-5)


@pytest.mark.slow
def test_in_situ_result_depends_on_the_measurements_alone(small):
    rng = np.random.RandomState(0)
    A = rng.randint(-2, 3, (70, 196)).astype(float)
    A[:, 1] = A[:, 0]  # Whole numbers keep the two sets' measurements equal to the last bit.
    images = np.round(255 * small[:30].astype(float)).reshape(30, -1)
    others = images + 900 * (np.eye(196)[0] - np.eye(196)[1])
    cfa = CompressiveCFATransformer(**QUICK, sensing=A, learn_from="measurements")
    expected = cfa.fit(images).reconstruct(images)
    assert_array_equal(cfa.fit(others).reconstruct(others), expected)
    assert cfa.value_range_ is None
    cfa.set_params(input="measurements").fit(images @ A.T)
    assert_array_equal(cfa.reconstruct(images @ A.T), expected)


def test_what_the_matrix_cannot_see_changes_nothing(fitted, small):
    unseen = null_space(fitted.sensing_)[:, 0].reshape(14, 14)
    expected = fitted.reconstruct(small[:5].astype(float))
    assert_allclose(fitted.reconstruct(small[:5] + unseen), expected, atol=1e-4)


@pytest.mark.parametrize("prior", ["l1", pytest.param("adaptive", marks=pytest.mark.slow)])
def test_planted_filters_are_recovered_from_measurements(prior):
    rng = np.random.RandomState(0)
    planted = unit_filters(rng, 2, 4, 4)
    images = planted_images(planted, 120, 16, 0.004, rng)
    cfa = CompressiveCFATransformer(
        4, 6, csr=0.6, learn_from="measurements", prior=prior, alpha=0.15, random_state=0
    )
    assert matches(planted, cfa.set_params(max_iter=200).fit(images).components_).min() > 0.93


@pytest.mark.slow
def test_in_situ_learning_does_not_end_worse_than_no_learning(small):
    cfa = CompressiveCFATransformer(**QUICK, csr=0.1, learn_from="measurements", value_range=(0, 1))
    images = small[:60]
    untrained = recover(cfa.fit(images).measure(images), cfa.sensing_, value_range=(0, 1))
    assert psnr(images, cfa.reconstruct(images)) > psnr(images, untrained) - 0.05


@pytest.mark.slow
def test_in_situ_learning_gains_on_a_texture():
    rng, (rows, columns) = np.random.RandomState(0), np.indices((24, 24))
    wobble = 25 * gaussian_filter(rng.randn(40, 24, 24), (0, 6, 6)) + 7 * rng.rand(40, 1, 1)
    images = 0.5 + 0.4 * np.sin(0.9 * rows + 0.6 * columns + wobble)
    cfa = CompressiveCFATransformer(csr=0.2, learn_from="measurements", max_iter=50, random_state=0)
    untrained = recover(cfa.fit(images).measure(images), cfa.sensing_)
    assert psnr(images, cfa.reconstruct(images)) > psnr(images, untrained) + 2


@pytest.mark.parametrize("learn_from", ["images", "measurements"])
@pytest.mark.parametrize("prior", ["adaptive", "l1"])
@pytest.mark.slow
def test_each_image_is_recovered_with_its_own_matrix(learn_from, prior, small):
    images = small[:20]
    matrices = np.random.RandomState(0).standard_normal((20, 110, 196))
    bounds = None if prior == "l1" else (0, 1)
    cfa = CompressiveCFATransformer(
        **{**QUICK, "max_iter": 15}, learn_from=learn_from, prior=prior, value_range=bounds
    ).fit(images, sensing=matrices)
    measurements = np.einsum("nmp,np->nm", matrices, images.reshape(20, -1))
    assert_allclose(cfa.measure(images, matrices), measurements, atol=1e-4)
    cfa.set_params(input="measurements")
    assert psnr(images, cfa.reconstruct(measurements, sensing=matrices)) > 19
    with pytest.warns(RecoveryWarning, match="2 of 2") if bounds else nullcontext():
        assert psnr(images[:2], cfa.reconstruct(measurements[:2], sensing=matrices[-2:])) < 13
    with pytest.raises(ValueError, match="its own matrix"):
        cfa.reconstruct(measurements)


@pytest.mark.parametrize("channels", ["shared", "separate"])
@pytest.mark.parametrize("bands", [3, 7])
def test_colour_and_hyperspectral_images_are_recovered(channels, bands, photo):
    mix = np.random.RandomState(0).dirichlet([0.3] * 3, bands).T
    scene = photo[40:88, 60:108] @ mix
    cfa = CompressiveCFATransformer(**QUICK, sensing="hadamard", channels=channels, noise=0)
    cfa.set_params(max_iter=15).fit([photo[100:140, 60:100] @ mix])
    assert cfa.components_.shape == (8, 5, 5, bands)
    assert cfa.encode([scene]).shape == (1, 8, 52, 52) + (bands,) * (channels == "separate")
    assert psnr([scene], cfa.reconstruct([scene])) > psnr([scene], [0 * scene + scene.mean()]) + 6


def test_signed_signals_are_recovered():
    signals = gaussian_filter1d(np.random.RandomState(0).standard_normal((60, 100)), 4)
    cfa = CompressiveCFATransformer(**QUICK, image_shape=(100,)).fit(signals[:50])
    assert cfa.components_.shape == (8, 5)
    assert cfa.reconstruct(signals[50:]).shape == (10, 100)
    assert cfa.score(signals[50:]) > 30


def test_filters_can_be_given_as_an_array_or_as_a_learner(small):
    learner = ConvDictionaryLearner(**QUICK)
    cfa = CompressiveCFATransformer(dictionary=learner, prior="l1").fit(small[:30])
    assert not hasattr(learner, "components_")
    assert_array_equal(cfa.components_, learner.fit(small[:30]).components_)
    assert_array_equal(cfa.get_feature_names_out(), learner.get_feature_names_out())
    doubled = 2 * learner.components_
    assert_array_equal(cfa.set_params(dictionary=doubled).fit(small[:9]).components_, doubled)


@pytest.mark.slow
def test_noise_is_estimated_from_the_measurements(fitted, small):
    clean = fitted.measure(small[:70]).astype(float)
    noisy = clean + 0.05 * np.random.RandomState(0).standard_normal(clean.shape)
    cfa = CompressiveCFATransformer(
        **QUICK, sensing=fitted.sensing_, input="measurements", value_range=(0, 1)
    )
    assert cfa.fit(noisy).noise_ == pytest.approx(0.05, rel=0.4)
    assert cfa.fit(clean).noise_ < 0.02


def test_noise_below_the_models_error_is_bounded_and_not_called_zero(photo):
    scene = photo[None, 40:104, 60:124, 0]
    options = {**QUICK, "sensing": "hadamard", "value_range": (0, 1), "max_iter": 20}
    clean = (
        CompressiveCFATransformer(**options | {"value_range": None}, prior="l1")
        .fit(scene)
        .measure(scene)
    )
    noisy = clean + 0.002 * np.random.RandomState(0).standard_normal(clean.shape)
    cfa = CompressiveCFATransformer(**options, input="measurements", image_shape=(64, 64))
    with pytest.warns(InputWarning, match="draws a matrix at random"):
        cfa.fit(noisy)
    assert 0.001 < cfa.noise_ < scene.std() / 2


@pytest.mark.slow
def test_a_given_noise_level_sets_how_closely_in_situ_fits_the_measurements(fitted, small):
    clean = fitted.measure(small[:40]).astype(float)
    noisy = clean + 0.05 * np.random.RandomState(0).standard_normal(clean.shape)
    cfa = CompressiveCFATransformer(
        **QUICK, sensing=fitted.sensing_, input="measurements", value_range=(0, 1)
    )
    levels = (0.01, 0.05, 0.25)
    images = [cfa.set_params(noise=level).fit(noisy).reconstruct(noisy) for level in levels]
    misfits = [np.std(fitted.measure(recovered) - noisy) for recovered in images]
    assert 1.2 * misfits[0] < misfits[1] < misfits[2] / 1.2
    assert np.argmax([psnr(small[:40], recovered) for recovered in images]) == 1


@pytest.mark.slow
def test_automatic_noise_does_about_as_well_as_being_told(fitted, small):
    clean = fitted.measure(small[-60:]).astype(float)
    noisy = clean + 0.04 * np.random.RandomState(0).standard_normal(clean.shape)

    def quality(noise):
        cfa = CompressiveCFATransformer(**QUICK, sensing=fitted.sensing_, noise=noise)
        cfa.fit(small[:400]).set_params(input="measurements")
        return psnr(small[-60:], cfa.reconstruct(noisy))

    assert quality("auto") > quality(0.04) - 0.6


def test_score_of_measurements_prefers_the_better_recovery(fitted, small):
    poor = CompressiveCFATransformer(**QUICK, sensing=fitted.sensing_, prior="l1", alpha=0.5)
    scores = [
        cfa.set_params(input="measurements").score(fitted.measure(small[-30:]))
        for cfa in (poor.fit(small[:50]), copy.copy(fitted))
    ]
    assert scores[1] > scores[0] + 2


@pytest.mark.slow
def test_a_stream_of_measurements_learns_most_of_what_fit_does(small):
    options = {**QUICK, "value_range": (0, 1), "learn_from": "measurements"}
    stream, scores = CompressiveCFATransformer(**options), []
    for batch in np.split(small[:250], 5):
        scores.append(stream.partial_fit(batch).score(small[-60:]))
    whole = CompressiveCFATransformer(**options).fit(small[:250]).score(small[-60:])
    assert scores[-1] > scores[0] + 3
    assert scores[-1] > whole - 2


@pytest.mark.slow
def test_partial_fit_keeps_the_sensing_and_reaches_the_quality_of_fit(small):
    options = {**QUICK, "value_range": (0, 1)}
    stream = CompressiveCFATransformer(**options).partial_fit(small[:50])
    sensing = stream.sensing_
    assert stream.encode(small[:2]).any()
    for start in range(50, 250, 50):
        stream.partial_fit(small[start : start + 50])
    whole = CompressiveCFATransformer(**options).fit(small[:250])
    assert stream.sensing_ is sensing
    assert stream.score(small[-60:]) > whole.score(small[-60:]) - 1
