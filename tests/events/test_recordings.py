"""Recordings as people have them: uneven, with gaps and markers, and small events beside large."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, ndimage

from skcfa import ConvDictionaryLearner
from skcfa._events.background import Background
from skcfa._events.detector import framed
from skcfa._inputs.gaps import fill_gaps
from skcfa.exceptions import InputWarning, RecoveryWarning
from skcfa.metrics import psnr_scorer
from skcfa.plotting import plot_events

pytestmark = pytest.mark.xdist_group("recordings")
TAPS = 24
WAVE = np.hanning(TAPS + 2)[1:-1] * np.sin(np.linspace(0, 4 * np.pi, TAPS))
WAVE /= np.linalg.norm(WAVE)


def planted(seed, length=5000, every=125, noise=0.05):
    """Return white noise with events of 20 deviations, and their starts."""
    rng, starts = np.random.RandomState(seed), np.arange(40, length - every, every)
    x, starts = noise * rng.randn(length), starts + rng.randint(every // 2, size=len(starts))
    x[starts[:, None] + np.arange(TAPS)] += WAVE
    return x, starts


def learner(count=1, **options):
    settings = {"fit_background": True, "max_iter": 15, "random_state": 0} | options
    return ConvDictionaryLearner(count, (TAPS,), **settings)


def f1(found, starts, within=8):
    hits = np.sum(np.abs(starts[:, None] - found).min(axis=1, initial=99) <= within)
    return 2 * min(hits, len(found)) / (len(found) + len(starts))


def quality(model, x, starts):
    return f1(model.find_events([x])["start"], starts)


NEW, STARTS = planted(1)
TIME = np.arange(len(NEW))


@pytest.fixture(scope="module")
def usual():
    return learner().fit([planted(0)[0]])


@given(st.integers(0, 2**31 - 1), st.integers(1, 3))
def test_whitening_leaves_of_gaps_what_least_squares_does(seed, channels):
    rng = np.random.RandomState(seed)
    mixing, kernel = np.eye(channels) + 0.2 * rng.rand(channels, channels), [[1, -0.5, 0.2]]
    background = Background(np.array(kernel), mixing, np.zeros(channels), np.ones(channels))
    x, gaps = rng.randn(channels, 1, 40).astype(np.float32), rng.rand(channels, 1, 40) < 0.1
    gaps[..., :8] = gaps[..., -8:] = False
    matrix = np.kron(mixing, linalg.convolution_matrix(kernel[0], 40)[2:-2])
    free, whole = matrix[:, gaps.ravel()], matrix @ x.ravel()
    expected = (whole - free @ np.linalg.pinv(free) @ whole).reshape(channels, -1)
    found = background.whiten(framed(np.where(gaps, np.nan, x), (0, 3))).values[:, 0, 5:43]
    assert_allclose(found, expected, atol=0.1)  # It takes a few sweeps, and no exact solve.


@given(st.integers(0, 2**31 - 1), st.integers(1, 30), st.floats(0, 1))
def test_gaps_are_filled_as_pandas_interpolates(seed, length, share):
    rng = np.random.RandomState(seed)
    rows = np.where(rng.rand(3, length) < share, np.nan, rng.randn(3, length))
    expected = pd.DataFrame(rows).interpolate(axis=1, limit_direction="both").fillna(0)
    assert_allclose(fill_gaps(rows[:, None])[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x + 100,
        lambda x: x + 0.5 * (TIME > 2510),
        lambda x: x * np.geomspace(8, 0.05, len(x)),
        lambda x: np.where(np.random.RandomState(0).rand(len(x)) < 0.1, np.nan, x),
        lambda x: np.round(8 * x) / 8,
    ],
    ids=["baseline", "step", "gain", "dropouts", "coarse steps"],
)
def test_a_recording_that_changes_keeps_its_events(change, usual):
    assert quality(usual, change(NEW), STARTS) > 0.96


@pytest.mark.parametrize(
    "first", [np.random.RandomState(2).randn(4000), np.zeros(15_000)], ids=["noise", "flat"]
)
def test_a_stretch_that_is_noisy_or_flat_does_not_spoil_the_rest(first):
    x = np.r_[first, NEW]
    assert quality(learner().fit([x]), x, STARTS + len(first)) > 0.95


def test_small_events_are_found_beside_large_ones_that_vary_and_echo():
    x, starts = planted(0, 12_000, 110, noise=0.07)
    rng, time = np.random.RandomState(0), np.arange(len(x))
    for centre in np.arange(100, 11_900, 171) + rng.uniform(0, 20, 70):
        x += 5 * np.exp(-(((time - centre) / rng.uniform(1.8, 2.2)) ** 2))
        x += 0.35 * np.exp(-(((time - centre - 36) / 3) ** 2))
    events = learner(3, max_iter=30).fit([x]).find_events([x])
    assert np.bincount(events["filter"], minlength=3)[[0, 2]].tolist() == [70, 0]
    assert f1(events["start"][events["filter"] == 1], starts) > 0.9


def test_a_spare_filter_does_not_split_a_shape_by_its_place_between_samples():
    rng = np.random.RandomState(0)
    centres = np.arange(60, 4900, 80) + rng.uniform(0, 20, 61)
    x = np.exp(-(((TIME[:, None] - centres) / 1.2) ** 2)).sum(axis=1) + 0.01 * rng.randn(len(TIME))
    events = learner(3).fit([x]).find_events([x], details=True)
    assert events["filter"].tolist() == [0] * 61
    assert np.std(events["peak"] - centres) < 0.1
    assert abs(np.mean(events["peak"] - centres)) < 0.6


def test_channels_may_add_up_to_zero_and_each_may_have_gaps_of_its_own():
    def referenced(seed):
        x = np.outer(planted(seed, noise=0)[0], [0.8, -0.7, 0.4, -0.5])
        x += 0.05 * np.random.RandomState(seed).randn(*x.shape)
        return x - x.mean(axis=1, keepdims=True)

    model, x = learner().fit([referenced(0)]), referenced(1)
    whole = model.find_events([x])
    x[1000:3000, 0] = x[::7, 2] = np.nan
    events = model.find_events([x])
    assert f1(whole["start"], STARTS) == f1(events["start"], STARTS) == 1
    assert np.median(events["amplitude"] / whole["amplitude"]) == pytest.approx(1, abs=0.05)


def test_dead_pixels_hide_no_object():
    rng, image = np.random.RandomState(0), np.zeros((90, 90))
    image[12::22, 12::22] = 25
    image = ndimage.gaussian_filter(image, 1.5) + 0.1 * rng.randn(90, 90)
    image[rng.rand(90, 90) < 0.05], image[:, 34] = np.nan, np.nan
    model = learner().set_params(filter_size=9).fit([image])
    events = model.find_events([image], details=True)
    assert len(events) == 16
    assert_allclose(np.c_[events["peak_row"], events["peak_column"]] % 22, 12, atol=0.6)
    assert_array_equal(np.isnan(model.anomaly_map([image])[0]), np.isnan(image))


@pytest.mark.parametrize("start", [0, 3, 200 - TAPS])
def test_an_event_at_an_end_is_found(start, usual):
    x = 0.05 * np.random.RandomState(start).randn(200)
    x[start : start + TAPS] += usual.components_[0]
    assert usual.find_events([x])["start"].tolist() == [start]


def test_an_event_that_an_end_cuts_off_is_neither_reported_nor_an_anomaly(usual):
    x = NEW[: STARTS[10] + TAPS // 2]
    assert len(usual.find_events([x])) == 10
    assert usual.anomaly_map([x]).max() < 2.5


def test_the_anomaly_map_is_nan_only_where_it_cannot_judge(usual):
    x = NEW.copy()
    x[2000:2060] += np.random.RandomState(0).randn(60)
    x[::10], x[3000:3200][np.arange(200) % 9 > 0] = np.nan, np.nan
    (power,) = usual.anomaly_map([x])
    assert np.nanmax(power[2000:2060]) > 100
    assert np.isnan(power[3020:3180]).all()
    assert_array_equal(np.isnan(power[:2900]), np.isnan(x[:2900]))


@pytest.mark.parametrize("marker", [-9999, 2**31 - 1, 1e20])
def test_a_marker_for_no_data_harms_only_its_own_place(marker, usual):
    x = NEW.copy()
    x[STARTS[3] + 40 : STARTS[3] + 45] = marker
    with pytest.warns(InputWarning, match="far outside"):
        model = learner().fit([x])
    assert quality(model, NEW, STARTS) == 1
    with pytest.warns(InputWarning, match="same units"):
        assert_allclose(
            usual.anomaly_map([x])[0, 1500:], usual.anomaly_map([NEW])[0, 1500:], atol=0.05
        )


def test_features_and_scores_leave_gaps_out(usual):
    padded = np.r_[NEW[:900], np.full(3000, np.nan)]
    assert_allclose(usual.transform([padded]), usual.transform([NEW[:900]]), atol=0.02)
    assert psnr_scorer(usual, [padded]) == pytest.approx(psnr_scorer(usual, [NEW[:900]]), abs=0.01)
    assert usual.score([padded]) == pytest.approx(usual.score([NEW[:900]]), abs=0.01)


def test_short_epochs_give_their_events():
    rng = np.random.RandomState(0)
    X = 0.05 * rng.randn(100, 2 * TAPS)
    X[np.arange(100)[:, None], rng.randint(3, TAPS - 2, size=(100, 1)) + np.arange(TAPS)] += WAVE
    assert len(learner().fit(X).find_events(X)) >= 95


@pytest.mark.slow
def test_rare_events_are_learned_from_where_they_happen():
    x, starts = planted(3, 1_500_000, 50_000)
    assert quality(learner().fit([x]), x, starts) > 0.9


def test_a_fit_that_finds_no_shape_says_so():
    with pytest.warns(RecoveryWarning, match="max_iter"):
        learner(max_iter=1).fit([NEW])


def test_a_column_is_not_silently_read_as_many_recordings():
    model = learner().fit([NEW[:2000], NEW[2000:]])
    with pytest.warns(InputWarning, match=r"pass \[X\]"):
        model.find_events(NEW[:5, None])


def test_only_a_stream_holds_any_of_the_recording(usual):
    stream = learner().partial_fit([planted(0)[0]])
    assert usual._model.events.retained == ()
    assert len(pickle.dumps(stream)) > len(pickle.dumps(usual)) + 4 * len(NEW)
    assert quality(copy.copy(usual).partial_fit([NEW]), NEW, STARTS) == 1


def test_too_many_filters_are_refused_by_name():
    with pytest.raises(MemoryError, match="n_filters"):
        learner(4096).fit([NEW])


def test_details_tell_the_size_and_what_is_left(usual):
    x = NEW.copy()
    x[STARTS[7] : STARTS[7] + TAPS] += 0.1 * np.random.RandomState(0).randn(TAPS)
    plain, events = usual.find_events([x]), usual.find_events([x], details=True)
    assert events.dtype.names == (*plain.dtype.names, "peak", "snr", "explained")
    assert_array_equal(events["start"], plain["start"])
    assert np.median(events["snr"]) == pytest.approx(20, rel=0.1)
    assert events["explained"].argmin() == 7
    x[300:400] = np.nan
    lines = plot_events(pd.DataFrame(x), events, usual).axes[0].lines
    assert_array_equal(lines[-1].get_xdata(), events["peak"])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=len(NEW), freq="4s", unit="s"),
        pd.date_range("2020-01-01", periods=len(NEW), freq="4s", tz="Asia/Tokyo"),
        pd.timedelta_range(0, periods=len(NEW), freq="4s"),
    ],
    ids=["seconds", "zone", "durations"],
)
def test_events_have_the_times_of_an_index(index, usual):
    X = [pd.Series(NEW, index), pd.Series(NEW, index)[:1000]]
    events = pd.DataFrame(usual.find_events(X, details=True))
    assert set(events["sample"]) == {0, 1}
    assert_allclose((events["time"] - index[0]) / pd.Timedelta("4s"), events["peak"], atol=1e-4)
