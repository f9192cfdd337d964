"""Pooled features: of signals, of colour pictures, and of objects anywhere in the frame."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from sklearn.linear_model import LogisticRegression, RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, DeepCFATransformer
from skcfa._features.bank import Bank, Response

each_classifier = pytest.mark.parametrize(
    "classifier", [SVC(C=10), LogisticRegression(), RidgeClassifierCV()], ids=repr
)


def learner(size=7, **options):
    return ConvDictionaryLearner(filter_size=size, max_iter=2, random_state=0, **options)


def bursts(lengths, rng):
    """Noise, with a burst anywhere in it of one of three periods."""
    kinds, series = np.arange(len(lengths)) % 3, []
    for length, kind in zip(lengths, kinds, strict=True):
        time = np.arange(length) - rng.uniform(0.2, 0.8) * length
        burst = np.cos(time / (1, 3, 9)[kind]) * np.exp(-((time / 30) ** 2))
        series.append(burst + 0.3 * rng.randn(length))
    return series, kinds


@given(st.integers(1, 20), st.integers(1, 5), st.integers(1, 4), st.integers(1, 30))
def test_a_bank_follows_its_formula(count, taps, dilation, length):
    rng = np.random.RandomState(0)
    signal, filters, reach = rng.randn(length, 2), rng.randn(2 * taps, count), (taps - 1) * dilation
    bank = Bank(0, dilation, "shape", (1, 1, taps), (1, 1, 1), filters, 0.4, dilated=True)
    padded = np.pad(signal, [(reach // 2, reach), (0, 0)], "edge")
    patches = np.array([padded[i : i + reach + 1 : dilation].ravel() for i in range(length)])
    sizes = patches.std(axis=1, keepdims=True)
    responses = (patches - patches.mean(axis=1, keepdims=True)) / (sizes + 0.4) @ filters
    signed = np.hstack([responses, -responses])
    left = (signed - 1.45 * np.linalg.norm(responses, axis=1)[:, None] / (count + 4) ** 0.5).clip(0)
    pools = [f(x, axis=0) for x in (left, left * sizes) for f in (np.mean, np.max)]
    expected = np.sqrt(np.ravel([*pools, signed.max(axis=0).clip(0)]) + 1e-4)
    assert_allclose(Response(bank, signal[None, None, None]).columns.ravel(), expected, atol=1e-6)


@each_classifier
def test_series_of_unequal_length_are_classified_with_no_scaler(classifier):
    rng = np.random.RandomState(0)
    series, kinds = bursts(rng.randint(150, 400, 90), rng)
    pipe = make_pipeline(learner(), classifier).fit(series[:30], kinds[:30])
    assert pipe.score(series[30:], kinds[30:]) > 0.95
    assert_allclose(pipe[0].transform(series[5:6]), pipe[0].transform(series[:9])[5:6], atol=1e-5)


def test_a_class_that_lies_in_the_level_or_the_amplitude_is_seen():
    rng, kinds = np.random.RandomState(0), np.arange(120) % 3
    series = ndimage.gaussian_filter1d(rng.randn(120, 200), 2)
    series = series * np.c_[1 + 0.6 * (kinds == 1)] + 0.6 * np.c_[kinds == 2]
    pipe = make_pipeline(learner((7,)), RidgeClassifierCV()).fit(series[:60], kinds[:60])
    assert pipe.score(series[60:], kinds[60:]) > 0.85


def test_digits_are_known_anywhere_in_the_frame(digits, labels):
    frames, rng = np.zeros((900, 56, 56), np.float32), np.random.RandomState(0)
    for frame, digit, (i, j) in zip(frames, digits, rng.randint(29, size=(900, 2)), strict=False):
        frame[i : i + 28, j : j + 28] = digit
    pipe = make_pipeline(learner(), SVC(C=10)).fit(frames[:700], labels[:700])
    assert pipe.score(frames[700:], labels[700:900]) > 0.75


def test_images_of_any_size_get_the_same_columns_and_are_not_coded(photo, monkeypatch):
    fitted = learner(5).fit(photo[None, :40, :50])
    monkeypatch.setattr("skcfa._dictionary.coding.admm", None)
    features = fitted.transform([photo[:9, :70], photo[:100, :33], photo[:40, :50]])
    assert features.shape == (3, len(fitted.get_feature_names_out()))
    assert_array_equal(features[2:], fitted.transform(photo[None, :40, :50]))


@pytest.mark.parametrize(
    ("shape", "count", "most"),
    [
        ((28, 28), 16, 3200),
        ((28, 28), 64, 3200),
        ((200, 150, 3), 64, 10_000),
        ((30_000,), 48, 10_000),
    ],
    ids=str,
)
def test_columns_are_bounded_and_named_for_scale_filter_and_window(shape, count, most):
    X = np.random.RandomState(0).rand(2, *shape)
    names = learner(n_filters=count, image_shape=shape).fit(X).get_feature_names_out()
    assert most / 2 < len(set(names)) == len(names) <= most
    assert names[0].startswith("scale1_")
    of_banks = [name for name in names if not ("above" in name or "brightness" in name)]
    assert of_banks[-1].endswith(f"filter{count - 1}_neg_raw_peak")


def test_upper_layers_add_columns_that_tell_the_class_by_themselves(digits, labels):
    deep = DeepCFATransformer((8, 32), (7, 7), csr=1, max_iter=10, random_state=0)
    features = deep.fit(digits[:100]).transform(digits[:300])
    upper = features[:, [name.startswith("layer2_") for name in deep.get_feature_names_out()]]
    assert features.shape[1] <= 10_000
    assert SVC(C=10).fit(upper[:200], labels[:200]).score(upper[200:], labels[200:300]) > 0.8


def test_a_classifier_of_clean_images_serves_compressed_ones(small, labels):
    clean = make_pipeline(learner(5), SVC(C=10)).fit(small[:300], labels[:300])
    cfa = CompressiveCFATransformer(dictionary=clean[0], csr=0.5, prior="l1", random_state=0)
    assert clean[1].score(cfa.fit(small[:9]).transform(small[-100:]), labels[-100:]) > 0.8


def test_a_stream_learns_its_scaling_until_it_has_seen_enough(small):
    stream, gains = learner(5), []
    for part in (small[:2], small[2:300], small[300:400]):
        gains.append(stream.partial_fit(part)._model.features.gains)
    assert np.any((gains[0] > 0) & (np.abs(gains[1] - gains[0]) > 0.1 * gains[0]))
    assert_array_equal(gains[2], gains[1])


@pytest.mark.parametrize("kind", [ConvDictionaryLearner, partial(CompressiveCFATransformer, csr=1)])
def test_a_column_is_named_for_the_filter_that_it_comes_from(kind):
    X = np.random.RandomState(0).randn(12, 60).cumsum(axis=1)
    model = kind(4, (7,), max_iter=2, random_state=0).fit(X)
    before, filters = model.transform(X), model.components_.copy()
    filters[2] = np.cos(2.0 * np.arange(7)) / 2
    model.components_ = filters
    names, moved = model.get_feature_names_out(), np.abs(model.transform(X) - before).max(0) > 1e-3
    alone = np.array(["raw_peak" in name or "above" in name for name in names])  # No competition.
    assert moved[alone].sum() > 50
    assert all("filter2_" in name for name in names[moved & alone])


def test_dark_pictures_are_told_from_bright_ones():
    kinds = np.arange(60) % 2
    X = np.random.RandomState(0).normal(0.3 + 0.2 * kinds[:, None, None], 0.1, (60, 16, 16))
    pipe = make_pipeline(learner(), RidgeClassifierCV()).fit(X[:30], kinds[:30])
    assert pipe.score(X[30:], kinds[30:]) == 1


def test_with_one_window_the_place_of_an_object_hardly_counts(digits):
    frames = np.zeros((2, 20, 64, 64), np.float32)
    frames[0, :, 8:36, 8:36] = frames[1, :, 24:52, 24:52] = digits[:20]

    def change(windows):
        here, there = map(learner(windows=windows).fit(np.vstack(frames)).transform, frames)
        return np.linalg.norm(here - there) / np.linalg.norm(here - here[::-1])

    assert change(1) < 0.6 < 1 < change("auto")


def tones(channels):
    """The first channel holds a tone whose pitch is the class, and the others only noise."""
    rng, kinds = np.random.RandomState(0), np.arange(160) % 2
    X = rng.randn(160, 100, channels)
    X[..., 0] += np.cos(np.c_[0.5 + 0.3 * kinds] * np.arange(100) + 7 * rng.rand(160, 1))
    return X, kinds


def test_a_telling_channel_is_heard_among_many():
    X, kinds = tones(16)
    pipe = make_pipeline(learner((7,)).set_params(max_iter=30), RidgeClassifierCV())
    assert pipe.fit(X[:80], kinds[:80]).score(X[80:], kinds[80:]) > 0.85


def test_a_channel_in_tiny_units_counts_as_the_others_do():
    X, kinds = tones(3)
    X *= [1e-13, 1e-5, 1]
    pipe = make_pipeline(learner((7,)), RidgeClassifierCV()).fit(X[:80], kinds[:80])
    assert pipe.score(X[80:], kinds[80:]) > 0.9


def test_a_scaler_finds_no_column_that_varies_by_rounding_alone():
    rng = np.random.RandomState(0)
    X = np.sin(np.arange(20) / 3) + 0.1 * rng.randn(240, 20).cumsum(axis=1)
    pipe = make_pipeline(learner((7,)), StandardScaler()).fit(X[:60])
    assert np.abs(pipe.transform(X[60:])).max() < 1e4


def test_tiles_do_not_change_the_features(photo, monkeypatch):
    fitted = learner(5).fit(photo[None, :48, :48])
    whole = fitted.transform(photo[None, :90, :70])
    monkeypatch.setattr("skcfa._features.pooling._TILE_VALUES", 20_000)
    assert_allclose(fitted.transform(photo[None, :90, :70]), whole, atol=2e-3)


@pytest.mark.parametrize("size", [7, (7,)], ids=str)
def test_channels_before_time_are_named(size):
    recordings = np.random.RandomState(0).randn(8, 6, 100).cumsum(axis=2)
    with pytest.warns(UserWarning, match=r"\(n, channels, times\).*swapaxes"):
        learner(size).fit(recordings)


def test_flat_signals_of_a_square_length_are_not_taken_for_images_in_silence():
    with pytest.warns(UserWarning, match=r"image_shape=\(256,\)"):
        learner().fit(np.random.RandomState(0).randn(20, 256).cumsum(axis=1))


@pytest.mark.filterwarnings("error")
def test_ordinary_layouts_get_no_warning(digits, photo):
    learner().fit(digits[:20].reshape(20, -1))
    learner().fit(photo[:200, :, 0].reshape(10, 20, -1))
    learner((7,)).fit(np.random.RandomState(0).randn(8, 100, 6).cumsum(axis=1))


def test_a_gap_of_nan_gets_its_remedies():
    series = np.ones((4, 50))
    series[1, 40:] = np.nan
    with pytest.raises(ValueError, match=r"NaN.*as a list.*MaskSensing"):
        learner((7,)).fit(series)
