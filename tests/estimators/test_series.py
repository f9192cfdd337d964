"""Series, in the ways that people hold them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline

from skcfa import ConvDictionaryLearner

SERIES = np.random.RandomState(0).randn(8, 60, 3).cumsum(axis=1)
FRAMES = [pd.DataFrame(one, columns=list("abc")) for one in SERIES]


def learner(size=(7,)):
    return ConvDictionaryLearner(4, size, max_iter=2, random_state=0)


def test_cells_that_hold_series_are_read_as_channels():
    nested = pd.DataFrame({name: [frame[name] for frame in FRAMES] for name in "abc"})
    assert_allclose(learner().fit_transform(nested), learner().fit_transform(SERIES), atol=1e-5)


def test_the_columns_of_a_list_of_frames_are_matched_by_name():
    fitted = learner().fit(FRAMES)
    shuffled = [frame[list("cab")] for frame in FRAMES]
    assert_array_equal(fitted.transform(shuffled), fitted.transform(FRAMES))
    with pytest.raises(ValueError, match="column names"):
        fitted.transform([frame.rename(columns={"a": "z"}) for frame in FRAMES])


def in_cells(frames):
    cells = np.empty(len(frames), object)
    for i, frame in enumerate(frames):
        cells[i] = frame
    return cells


@pytest.mark.parametrize(
    "hold",
    [tuple, in_cells, lambda X: pd.Series(in_cells(X)), lambda X: pd.DataFrame({"x": in_cells(X)})],
    ids=["tuple", "array", "series", "frame"],
)
@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.rename(columns={"a": 0, "b": 1, "c": 2}),
        lambda frame: frame.astype("Float64"),
        lambda frame: pl.DataFrame({name: frame[name].to_numpy() for name in frame}),
    ],
    ids=["names", "integers", "nullable", "polars"],
)
def test_frames_of_any_kind_are_matched_by_name_in_any_container(hold, convert):
    fitted = learner().fit(hold([convert(frame) for frame in FRAMES]))
    found = fitted.transform(hold([convert(frame[list("cab")]) for frame in FRAMES]))
    assert_allclose(found, learner().fit_transform(SERIES), atol=1e-5)


def test_nullable_arrays_are_read_and_their_missing_values_named():
    columns = [frame["a"].astype("Float64").array.copy() for frame in FRAMES]
    expected = learner().fit_transform(list(SERIES[..., 0]))
    assert_allclose(learner().fit_transform(columns), expected, atol=1e-5)
    columns[0][3] = pd.NA
    with pytest.raises(ValueError, match="NaN"):
        learner().fit(columns)


def test_polars_cells_that_hold_series_are_read_as_channels():
    nested = pl.DataFrame({name: [frame[name].tolist() for frame in FRAMES] for name in "abc"})
    found = learner().fit(nested).transform(nested[list("cab")])
    assert_allclose(found, learner().fit_transform(SERIES), atol=1e-5)


@pytest.mark.parametrize("key", ["a", ["a"], ["a", "b"]], ids=repr)
def test_a_column_transformer_names_the_features_of_whole_series(key):
    nested = pd.DataFrame({name: [frame[name] for frame in FRAMES] for name in "abc"})
    table = ColumnTransformer([("own", learner(), key)]).set_output(transform="pandas")
    assert table.fit_transform(nested).columns[0] == "own__scale1_shape_filter0_pos_t0"


def test_names_of_mixed_types_pass_transform_as_they_pass_fit():
    frame = pd.DataFrame(SERIES[..., 0]).rename(columns={0: "first"})
    assert_array_equal(learner().fit(frame).transform(frame), learner().fit_transform(frame.values))


@pytest.mark.parametrize(
    ("X", "remedy"),
    [
        (pd.concat(FRAMES, keys=range(8), names=["series", "time"]), "groupby"),
        (SERIES[:, None, :, 0], "swapaxes"),
        (np.random.RandomState(0).randn(4, 64, 100).cumsum(axis=2), "swapaxes"),
        (SERIES.reshape(-1, 3), r"\[X\]|\[None\]"),
    ],
    ids=["long frame", "one channel first", "many channels first", "one recording"],
)
def test_another_layout_gets_its_remedy(X, remedy):
    with pytest.warns(UserWarning, match=remedy):
        learner().fit(X)


def test_a_list_holds_any_length_whatever_else_is_in_it():
    fitted, short = learner().fit(list(SERIES[..., 0])), SERIES[0, :41, 0]
    assert_allclose(
        fitted.transform([short]), fitted.transform([short, SERIES[1, :, 0]])[:1], atol=1e-5
    )
    before = fitted.components_
    assert not np.allclose(fitted.partial_fit([short]).components_, before)


def test_a_few_short_series_do_not_cut_the_scales_of_the_long_ones():
    rng, kinds = np.random.RandomState(0), np.arange(60) % 2
    X = [
        np.sin(np.arange(900 + i) / (24 + 8 * kinds[i]) + 7 * rng.rand()) + rng.randn(900 + i)
        for i in range(60)
    ]
    pipe = make_pipeline(learner().set_params(n_filters=16), RidgeClassifierCV())
    pipe.fit(X[:30] + [one[:12] for one in X[:4]], np.r_[kinds[:30], kinds[:4]])
    assert pipe.score(X[30:], kinds[30:]) > 0.9


def test_filters_of_one_pixel_get_a_warning(small):
    with pytest.warns(UserWarning, match="filter_size"):
        learner(1).fit(small[:9])
