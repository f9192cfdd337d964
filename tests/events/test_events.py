"""Recurring shapes on a background: planted ones, a real walk, and none at all."""

import copy
import pickle
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline

from skcfa import ConvDictionaryLearner
from skcfa.datasets import load_gait
from skcfa.exceptions import RecoveryWarning
from skcfa.plotting import plot_events

TAPS = 32
SHAPES = np.hanning(TAPS) * [np.sin(np.arange(TAPS) / 1.2), np.sign(np.arange(TAPS) - 15.5)]
SHAPES /= np.linalg.norm(SHAPES, axis=1, keepdims=True)


def planted(seed, length=9000, noise=0.05, share=0.5):
    """Return a drifting signal, and the start and the shape of each of its events."""
    rng, time = np.random.RandomState(seed), np.arange(length)
    starts = np.arange(20, length - 100, 100) + rng.randint(50, size=(length - 21) // 100)
    x, kinds = noise * (rng.randn(length) + 8 * np.sin(time / 300)), rng.rand(len(starts)) < share
    for start, kind in zip(starts, kinds, strict=True):
        x[start : start + TAPS] += rng.uniform(0.8, 1.2) * SHAPES[int(kind)]
    return x, starts, kinds


def learner(count=2, **options):
    return ConvDictionaryLearner(count, (TAPS,), fit_background=True, random_state=0, **options)


def match(shapes, filters):
    """Return how well the worst of the shapes correlates with its best filter, at any shift."""
    return min(max(np.abs(signal.correlate(s, f)).max() for f in filters) for s in shapes)


@pytest.fixture(scope="module")
def fitted():
    return learner().fit([planted(0)[0]])


def test_planted_shapes_and_their_events_are_found(fitted):
    x, starts, kinds = planted(1)
    events = fitted.find_events([x])
    assert match(SHAPES, fitted.components_) > 0.98
    assert events.dtype.names == ("sample", "filter", "start", "amplitude")
    assert len(events) == len(starts)
    assert np.abs(events["start"] - starts).max() <= 4
    assert abs(np.corrcoef(events["filter"], kinds)[0, 1]) == pytest.approx(1)
    assert np.median(events["amplitude"]) == pytest.approx(1, abs=0.1)


def test_events_codes_and_reconstruction_agree(fitted):
    x = planted(1, 2000)[0]
    events, expected, codes = fitted.find_events([x]), np.zeros(2000), fitted.encode([x])
    for _, k, start, amplitude in events:
        expected[start : start + TAPS] += amplitude * fitted.components_[k]
    assert np.count_nonzero(codes) == len(events) == len(pd.DataFrame(events))
    assert_allclose(fitted.reconstruct([x])[0], expected, atol=1e-4)
    assert_allclose(fitted.decode(codes)[0], expected, atol=1e-4)


def test_a_long_recording_is_searched_in_pieces_that_leave_no_seam(fitted):
    x, starts, _ = planted(2, 150_000)
    events = fitted.find_events([x])
    assert len(starts) <= len(events) <= len(starts) + 4
    assert np.abs(starts[:, None] - events["start"]).min(axis=1).max() <= 4
    assert_array_equal(copy.copy(fitted).set_params(n_jobs=1).find_events([x]), events)


@pytest.mark.parametrize("noise", [0.05, 0.0])
def test_spare_filters_get_few_events(noise):
    x, starts, _ = planted(3, noise=noise)
    counts = np.bincount(learner(5).fit([x]).find_events([x])["filter"], minlength=5)
    assert counts[:2].sum() >= 0.95 * len(starts) > 10 * counts[2:].sum()


@pytest.mark.parametrize("hum", [0, 3])
def test_pure_noise_gives_no_events(hum):
    x = np.random.RandomState(0).randn(20_000) + hum * np.sin(np.arange(20_000) / 2)
    with pytest.warns(RecoveryWarning, match="No shape recurs"):
        assert len(learner(3).fit([x]).find_events([x])) == 0


def test_lists_gaps_and_units_do_no_harm():
    recordings, rng = [], np.random.RandomState(0)
    for seed, length in enumerate((5000, 1500, 3100)):
        x = np.column_stack([1e-9 * planted(seed, length)[0], 50 + rng.randn(length)])
        x[700:900] = np.nan
        recordings.append(x)
    model = learner().fit(recordings)
    events, first = model.find_events(recordings), model.components_[..., 0]
    assert np.bincount(events["sample"]) == pytest.approx([47, 12, 28], abs=2)
    assert match(SHAPES, first / np.linalg.norm(first, axis=1, keepdims=True)) > 0.97
    assert_array_equal(np.isnan(model.anomaly_map(recordings)[1][720:880]), True)


def test_a_stream_of_short_recordings_finds_the_shapes_and_is_stored():
    model = learner()
    for seed in range(3):
        model = pickle.loads(pickle.dumps(model.partial_fit([planted(seed, 2500)[0]])))
    assert match(SHAPES, model.components_) > 0.97


def test_positive_sparsity_and_alpha_keep_their_meaning(fitted):
    x, starts, _ = planted(1, 3000)

    def events(x, **options):
        return copy.copy(fitted).set_params(**options).find_events([x])

    assert len(events(x, sparsity=7)) == 7
    assert len(events(x, alpha=200.0)) == 0
    assert np.sum(events(-x)["amplitude"] < 0) == len(starts)
    assert events(-x, positive=True)["amplitude"].min(initial=1) > 0
    assert learner(positive_filters=True, max_iter=4).fit([x]).components_.min() >= 0


def test_score_prefers_the_true_number_of_shapes_and_does_not_reward_copying_noise(fitted):
    new = [planted(1)[0]]
    assert fitted.score(new) > learner(1).fit([planted(0)[0]]).score(new)
    assert fitted.score(new) > copy.copy(fitted).set_params(alpha=1.5).score(new)


def test_a_shape_never_seen_stands_out(fitted):
    x = planted(1, 3000)[0]
    x[1500:1520] += 0.3 * np.random.RandomState(0).choice([-1, 1], 20)
    (power,) = fitted.anomaly_map([x])
    assert np.nanmedian(power) == pytest.approx(1, abs=0.2)
    assert abs(np.nanargmax(power) - 1510) < TAPS


def test_recordings_are_classified_by_what_occurs_in_them():
    kinds = np.arange(40) % 2
    X = np.array([planted(i, 1000, share=0.1 + 0.8 * kind)[0] for i, kind in enumerate(kinds)])
    pipe = make_pipeline(learner(), RidgeClassifierCV()).fit(X[:20], kinds[:20])
    assert sum("rate" in name for name in pipe[0].get_feature_names_out()) == 2
    assert pipe.score(X[20:], kinds[20:]) >= 0.95


def test_a_ring_is_found_in_an_unevenly_lit_picture():
    rng, ring = np.random.RandomState(0), 1.0 * (np.abs(np.hypot(*np.mgrid[-4:5, -4:5]) - 3) < 0.7)
    image = 0.3 * rng.randn(120, 120) + 30 * ndimage.gaussian_filter(rng.randn(120, 120), 15)
    corners = np.reshape(np.mgrid[4:110:22, 4:110:22].T, (-1, 2)) + rng.randint(9, size=(25, 2))
    for i, j in corners:
        image[i : i + 9, j : j + 9] += ring
    model = ConvDictionaryLearner(1, 11, fit_background=True, random_state=0).fit([image])
    events = model.find_events([image])
    assert match([ring / np.linalg.norm(ring)], model.components_) > 0.93
    assert len(events) == 25
    found = np.column_stack([events["row"], events["column"]])
    assert np.abs(corners[:, None] - found).max(axis=2).min(axis=1).max() <= 2
    assert len(plot_events(image, events, model).axes[0].lines[0].get_xdata()) == 25


def test_the_strides_of_a_real_walk_are_found_and_drawn():
    gait = load_gait()
    model = learner(1).set_params(filter_size=(100,)).fit([gait.left])
    events = model.find_events([gait.left])
    assert abs(len(events) - len(gait.left_strides)) <= 3
    assert np.median(np.diff(events["start"])) == pytest.approx(
        np.median(np.diff(gait.left_strides)), abs=3
    )
    bands = plot_events(gait.left, pd.DataFrame(events), model).axes[0].collections[0]
    assert len(bands.get_paths()) == len(events)
    with pytest.raises(ValueError, match="for x alone"):
        plot_events(gait.left, model.find_events([gait.left, gait.right]), model)


def test_volumes_are_refused_and_a_plain_learner_has_no_events():
    with pytest.raises(ValueError, match="signals and pictures"):
        learner().set_params(filter_size=(3, 3, 3)).fit(np.ones((1, 8, 8, 8)))
    assert not hasattr(ConvDictionaryLearner(), "find_events")


@pytest.mark.slow
def test_a_filter_of_the_nucleis_edge_does_not_oust_that_of_the_whole():
    with np.load(files("skcfa.datasets") / "nuclei_crop.npz") as stored:
        image, centres = stored["image"], stored["centres"]
    image = np.pad(image / image.max(), 10, "reflect")
    learner = ConvDictionaryLearner(1, 21, fit_background=True, positive=True, random_state=0)
    events = learner.fit([image]).find_events([image])
    distances = np.hypot(centres[:, :1] - events["row"], centres[:, 1:] - events["column"])
    assert np.mean(distances.min(axis=1) <= 6) > 0.7
