"""Never wrong in silence: scenes unlike the training set, untidy data, and changed parameters."""

import copy
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from skcfa import CFAClassifier, CompressiveCFATransformer, ConvDictionaryLearner, recover
from skcfa.baselines import total_variation
from skcfa.sensing import MaskSensing

pytestmark = pytest.mark.xdist_group("shifts")
MATRIX = np.random.RandomState(0).randn(90, 196) / 10


def decibels(truth, found):
    errors = np.mean((found.reshape(truth.shape) - truth).reshape(len(truth), -1) ** 2, axis=1)
    return np.mean(-10 * np.log10(np.maximum(errors / np.ptp(truth) ** 2, 1e-5)))


def measure(images, matrix=MATRIX):
    return images.reshape(len(images), -1) @ matrix.T


def blurring(shape, width):
    impulses = np.eye(196).reshape(-1, *shape)
    return np.array([ndimage.gaussian_filter(x, width).ravel() for x in impulses]).T


def fit(images, matrix=MATRIX, **options):
    shape = images.shape[1:]
    cfa = CompressiveCFATransformer(
        8, 5, sensing=matrix, image_shape=shape, max_iter=40, random_state=0
    )
    return cfa.set_params(**options).fit(images).set_params(input="measurements")


def quietly(model, Y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return model.reconstruct(Y)


@pytest.fixture(scope="module", params=["pictures", "signals"])
def case(request, small):
    """Training data, new data, a model, and its score on those."""
    if request.param == "pictures":
        data = small[:208].astype(float)
    else:
        spikes = np.random.RandomState(0).rand(208, 196) < 0.02
        data = np.minimum(3 * ndimage.gaussian_filter1d(1.0 * spikes, 1.5), 1)
    model = fit(data[:200])
    return data[:200], data[200:], model, decibels(data[200:], quietly(model, measure(data[200:])))


def shifted_scores(case):
    """Yield our score and total variation's, for scenes with other gains and offsets."""
    _, new, model, _ = case
    for gain, offset in (0.03, 0.1), (0.3, 0), (1.5, 2), (200, 0.1), (-1, 0.1):
        scene = abs(gain) * offset + gain * new[:3] + (gain < 0)
        rival = total_variation(measure(scene), MATRIX, scene.shape[1:], value_range=(0, np.inf))
        yield decibels(scene, quietly(model, measure(scene))), decibels(scene, rival)


# Of such signals, one in seven is past what these measurements give exactly.
@pytest.mark.parametrize("case", ["pictures"], indirect=True)
def test_no_gain_or_offset_brings_a_scene_below_total_variation(case):
    assert all(ours > rival - 0.5 for ours, rival in shifted_scores(case))


def test_any_gain_or_offset_leaves_a_scene_nearly_exact_or_as_good_as_total_variation(case):
    assert all(ours > min(rival - 0.5, 45) for ours, rival in shifted_scores(case))


@pytest.fixture(scope="module")
def of_digits(digits):
    cfa = CompressiveCFATransformer(csr=0.25, max_iter=30, random_state=0).fit(digits[:400])
    return cfa.set_params(input="measurements")


@pytest.mark.slow
def test_stray_light_leaves_no_image_far_below_the_pretrained_network(of_digits, digits):
    light = np.resize([0.03, 0.1], (12, 1, 1))
    scenes = light + (1 - light) * digits[-12:]
    Y = measure(scenes, of_digits.sensing_)
    for scene, ours, rival in zip(
        scenes, quietly(of_digits, Y), recover(Y, of_digits.sensing_), strict=True
    ):
        assert decibels(scene[None], ours) > decibels(scene[None], rival) - 3


def test_a_scene_of_another_kind_and_range_gets_another_prior_and_one_warning(case):
    _, new, model, _ = case
    field = ndimage.gaussian_filter(np.random.RandomState(0).randn(*new[0].shape), 3)
    scenes = np.array([*new[:3], 3 * field / np.abs(field).max()])
    with pytest.warns(UserWarning, match="1 of 4 images") as caught:
        found = model.reconstruct(measure(scenes))
    rival = total_variation(measure(scenes[3:]), MATRIX, new.shape[1:])
    assert len(caught) == 1
    assert decibels(scenes[3:], found[3:]) > decibels(scenes[3:], rival) - 0.5


def test_the_check_also_works_through_a_mask(small):
    cfa = CompressiveCFATransformer(8, 5, csr=0.7, sensing="mask", max_iter=20, random_state=0)
    scenes = 5 + small[-6:]
    with pytest.warns(UserWarning, match="6 of 6 images"):
        assert decibels(scenes, cfa.fit(small[:200]).reconstruct(scenes)) > 18


@pytest.mark.filterwarnings("error")
def test_ordinary_data_get_no_warning(case):
    _, new, model, _ = case
    assert decibels(new, model.reconstruct(measure(new))) > 30


def test_each_image_that_is_too_bright_is_noticed(of_digits, digits):
    with pytest.warns(UserWarning, match="12 of 12 images differ in brightness"):
        found = of_digits.reconstruct(measure(2.0 * digits[-12:], of_digits.sensing_))
    assert found.max(axis=(1, 2)).min() > 1.5


def test_a_thin_dim_stroke_is_not_taken_for_noise(of_digits, digits):
    scenes = 0.1 * digits[-300:][np.argsort(digits[-300:].sum(axis=(1, 2)))[:6]]
    found = quietly(of_digits, measure(scenes, of_digits.sensing_))
    assert min(decibels(x[None], y[None]) for x, y in zip(scenes, found, strict=True)) > 35


def test_the_check_gives_each_image_its_own_result_in_any_batch(case):
    _, new, model, _ = case
    scenes = new * np.reshape([1, 3, 1, 1, 1, 1, 0.1, 1], (-1, *[1] * new[0].ndim))
    pairs, whole = (copy.copy(model).set_params(batch_size=size, n_jobs=1) for size in (2, 8))
    with pytest.warns(UserWarning, match="[12] of 8 images"):
        found = pairs.reconstruct(measure(scenes))
    assert_allclose(found, quietly(whole, measure(scenes)), atol=1e-4)


def test_only_a_range_that_was_given_is_a_bound(case):
    _, new, model, _ = case
    bounded = copy.copy(model).set_params(value_range=(0, 1))
    assert quietly(model, measure(1.5 * new)).max() > 1.3
    assert quietly(bounded, measure(1.5 * new)).max() <= 1


@settings(max_examples=3)
@given(st.sampled_from([1e-6, 3e4]), st.sampled_from([0, 500]), st.sampled_from([60, -1e4]))
@pytest.mark.slow
def test_units_a_pedestal_and_a_hot_pixel_leave_the_fit_as_good(case, scale, offset, outlier):
    training, new, _, usual = case
    training = training.copy()
    training[7].flat[40] = outlier
    scenes = scale * (new + offset)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = fit(scale * (training + offset))
    assert decibels(scenes, quietly(model, measure(scenes))) > usual - 3


@settings(max_examples=3)
@given(st.sets(st.integers(0, 89), min_size=1, max_size=2), st.sampled_from([-20, 1e3]))
def test_spikes_among_the_readings_are_left_out(case, places, size):
    _, new, model, usual = case
    Y = measure(new)
    Y[:, list(places)] += size * Y.std()
    with pytest.warns(UserWarning, match="8 of 8 images have a few outliers"):
        assert decibels(new, model.reconstruct(Y)) > usual - 3


def test_a_weak_channel_is_coded_as_well_as_a_strong_one(small):
    pairs = np.stack([small[:120], 0.01 * small[120:240]], axis=-1)
    learner = ConvDictionaryLearner(8, 5, channels="separate", max_iter=30, random_state=0)
    found = learner.fit(pairs[:100]).reconstruct(pairs[100:])
    strong, weak = (decibels(pairs[100:, ..., c], found[..., c]) for c in (0, 1))
    assert weak == pytest.approx(strong, abs=2)


@pytest.mark.parametrize(("width", "noise"), [(0, 0.1), (1, 0.005)])
@pytest.mark.slow
def test_unknown_noise_is_found_through_a_blur_or_no_sensing_at_all(case, width, noise):
    training, new, _, _ = case
    A = blurring(new.shape[1:], width)
    draws = [np.random.RandomState(seed).randn(8, 196) for seed in range(4)]
    new = np.concatenate([new] * len(draws))
    Y = measure(new, A) + noise * np.concatenate(draws)
    auto, told = (decibels(new, quietly(fit(training, A, noise=n), Y)) for n in ("auto", noise))
    assert auto > told - 1.5


@pytest.mark.slow
def test_noisy_blurred_pictures_are_never_taken_as_exact(small):
    A = blurring((14, 14), 1)
    model = fit(small[:200], A)
    Y = measure(small[:256], A) + 0.005 * np.random.RandomState(1).randn(256, 196)
    errors = quietly(model, Y).reshape(256, 14, 14) - small[:256]
    blurred = Y.reshape(256, 14, 14) - small[:256]
    assert (errors.std(axis=(1, 2)) < blurred.std(axis=(1, 2))).all()


@pytest.mark.slow
def test_noisy_blurred_tones_do_not_come_back_as_magnified_noise():
    rng, A = np.random.RandomState(3), blurring((196,), 1)
    phases = 3 * rng.rand(3, 48, 1) * np.arange(196) + 6 * rng.rand(3, 48, 1)
    tones = np.sin(phases).sum(axis=0) / 6
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        found = recover(measure(tones, A) + 0.05 * rng.randn(48, 196), A, image_shape=(196,))
    assert ((found - tones).std(axis=1) < 1.5 * tones.std(axis=1)).all()


def test_sensing_and_noise_changed_after_fit_take_effect(case):
    _, new, model, usual = case
    other = np.random.RandomState(5).randn(100, 196)
    changed = copy.copy(model).set_params(sensing=other)
    assert decibels(new, quietly(changed, measure(new, other))) > usual - 3
    assert changed.sensing_.shape == other.shape
    loose = quietly(copy.copy(model).set_params(noise=0.1), measure(new))
    assert np.std(measure(loose - new)) > 0.01 > np.std(measure(quietly(model, measure(new)) - new))


@pytest.mark.parametrize(
    "change",
    [{"prior": "l1"}, {"n_filters": 3}, {"channels": "separate"}, {"csr": 0.05}, {"max_iter": 9}],
    ids=str,
)
@pytest.mark.parametrize("method", ["reconstruct", "transform", "score"])
def test_a_change_that_needs_a_new_fit_is_refused_until_it_is_undone(fitted, small, change, method):
    (name,), old = change, fitted.get_params()
    changed = copy.copy(fitted).set_params(**change)
    with pytest.raises(ValueError, match=f"Call fit again, or go back to {name}={old[name]!r}"):
        getattr(changed, method)(small[:2])
    found = getattr(changed.set_params(**{name: old[name]}), method)(small[:2])
    assert_allclose(found, getattr(fitted, method)(small[:2]))


def test_csr_beside_a_matrix_and_a_drawn_sensing_for_real_measurements_warn(small):
    with pytest.warns(UserWarning, match="csr"):
        fit(small[:9], csr=0.1, prior="l1")
    drawn = {"csr": 90 / 196, "input": "measurements", "image_shape": (14, 14), "prior": "l1"}
    with pytest.warns(UserWarning, match="draws a matrix at random"):
        CompressiveCFATransformer(max_iter=3, **drawn).fit(measure(small[:9]))


@pytest.mark.slow
def test_score_ranks_models_from_measurements_alone(small):
    Y, scores, truths = measure(small[:16]), [], []
    common = {"sensing": MATRIX, "input": "measurements", "image_shape": (14, 14), "max_iter": 30}
    for options in (
        {"value_range": (0, 1)},
        {"value_range": (-3, 3)},
        {"value_range": (0, 1), "noise": 0.25},
        {"prior": "l1", "alpha": 0.02},
        {"prior": "l1", "alpha": 0.5},
    ):
        model = CompressiveCFATransformer(8, 5, random_state=0, **common, **options).fit(Y)
        scores.append(model.score(Y))
        truths.append(decibels(small[:16], quietly(model, Y)))
    assert stats.spearmanr(scores, truths).statistic > 0.79


def test_masks_may_keep_different_counts(fitted, small):
    masks = [MaskSensing(np.random.RandomState(0).rand(14, 14) < p) for p in (0.5, 0.7, 0.9)]
    assert decibels(small[-3:], fitted.reconstruct(small[-3:], sensing=masks)) > 20


def test_weights_raise_a_rare_class_and_nested_parameters_need_no_transformer(small, labels):
    rare, nested = labels[:120] == 8, {"transformer__max_iter": 5, "transformer__prior": "l1"}

    def chances(weights=None, **options):
        classifier = CFAClassifier(supervision=0, random_state=0, **options).set_params(**nested)
        return classifier.fit(small[:120], rare, sample_weight=weights).predict_proba(small[-40:])[
            :, 1
        ]

    weighted = chances(np.where(rare, 20, 1))
    assert weighted.mean() > 1.05 * chances().mean()
    assert_allclose(chances(np.where(rare, 2, 0.1)), weighted, atol=1e-5)
    assert_allclose(chances(class_weight={True: 20, False: 1}), weighted, atol=1e-6)
