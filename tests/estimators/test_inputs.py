"""Arrays as people hold them: the same result as clean floats, or an error that says why."""

import copy
import functools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import sparse
from sklearn.base import clone

from skcfa import (
    CFAClassifier,
    CompressiveCFATransformer,
    ConvDictionaryLearner,
    DeepCFATransformer,
)
from skcfa.sensing import MaskSensing

COMMON = {"max_iter": 5, "random_state": 0}
ESTIMATORS = {
    "learner": ConvDictionaryLearner(4, 3, **COMMON),
    "compressive": CompressiveCFATransformer(4, 3, **COMMON),
    "deep": DeepCFATransformer((4, 4), 3, pool_size=2, prior="l1", **COMMON),
    "classifier": CFAClassifier(CompressiveCFATransformer(4, 3, prior="l1", **COMMON)),
}
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)


def outputs(estimator, X):
    model = clone(estimator).fit(X, np.arange(10) % 2)
    features = getattr(model, "transform", None) or model.predict_proba
    return np.asarray(features(X)), model.reconstruct(X)


def mapped(array, folder):
    np.save(folder / "images.npy", array)
    return np.load(folder / "images.npy", mmap_mode="r")


FORMS = {
    "uint8": lambda x, _: x.astype(np.uint8),
    "uint16": lambda x, _: x.astype(np.uint16),
    "big-endian int": lambda x, _: x.astype(">i2"),
    "big-endian float": lambda x, _: x.astype(">f4"),
    "float16": lambda x, _: x.astype(np.float16),
    "memory map": lambda x, folder: mapped(x.astype(np.uint8), folder),
    "Fortran": lambda x, _: np.asfortranarray(x),
    "strided": lambda x, _: np.repeat(x[::-1], 2, axis=2)[::-1, :, ::2],
    "list of arrays": lambda x, _: list(x),
    "nested lists": lambda x, _: x.tolist(),
    "Pillow": lambda x, _: [Image.fromarray(image.astype(np.uint8)) for image in x],
    "channel of 1": lambda x, _: x[..., None],
    "flat": lambda x, _: x.reshape(10, -1),
    "frame": lambda x, _: pd.DataFrame(x.reshape(10, -1)).add_prefix("pixel"),
    "sparse": lambda x, _: sparse.coo_array(x.reshape(10, -1)),
}


@pytest.fixture(scope="module")
def whole(small):
    images = np.round(255 * small[:10].astype(np.float64))
    images.flags.writeable = False
    return images


@pytest.fixture(scope="module")
def clean(whole):
    """Each estimator's outputs for clean floats, computed once."""
    return functools.cache(lambda estimator: outputs(estimator, whole))


@pytest.fixture(scope="module")
def fit_once(whole):
    @functools.cache
    def fit(estimator):
        model = clone(estimator).fit(whole, np.arange(10) % 2)
        return model, model.reconstruct(whole)

    return fit


@each_estimator
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_result_of_clean_floats(estimator, form, whole, clean, tmp_path):
    features, images = outputs(estimator, FORMS[form](whole, tmp_path))
    expected = clean(estimator)
    assert_allclose(features, expected[0], atol=2e-3)
    assert_allclose(images.reshape(whole.shape), expected[1], atol=0.3)


@each_estimator
def test_booleans_are_zeros_and_ones(estimator, whole):
    found, expected = outputs(estimator, whole > 99), outputs(estimator, np.float32(whole > 99))
    assert_array_equal(found[1], expected[1])


@given(st.sampled_from(list(ESTIMATORS.values())), st.sampled_from([1e-12, 1e-3, 257, 1e12]))
def test_results_follow_the_units(whole, clean, estimator, unit):
    features, images = outputs(estimator, whole * unit)
    expected = clean(estimator)
    assert_allclose(features, expected[0], atol=2e-3)
    assert_allclose(images / unit, expected[1], atol=0.3)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_in_situ_results_follow_the_units(fitted, whole, unit):
    cfa = CompressiveCFATransformer(4, 3, sensing=fitted.sensing_, input="measurements", **COMMON)
    Y = whole.reshape(10, -1) @ fitted.sensing_.T
    expected = cfa.fit(Y).reconstruct(Y)
    assert_allclose(cfa.fit(Y * unit).reconstruct(Y * unit) / unit, expected, atol=0.3)


@each_estimator
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_float_type_is_kept(estimator, dtype, whole):
    assert outputs(estimator, whole.astype(dtype))[1].dtype == dtype


@each_estimator
@pytest.mark.parametrize("mode", ["RGB", "RGBA"])
def test_colour_pillow_images_equal_their_arrays(estimator, mode, photo):
    tiles = np.uint8(255 * photo[:80, :9]).reshape(10, 8, 9, 3)
    images = [Image.fromarray(tile).convert(mode) for tile in tiles]
    recovered = outputs(estimator, images)[1]
    assert recovered.shape == (10, 8, 9, len(mode))
    assert_array_equal(recovered, outputs(estimator, np.array(images))[1])


@each_estimator
@pytest.mark.parametrize("level", [0, 7, -3])
def test_blank_and_constant_images_come_back(estimator, level):
    features, images = outputs(estimator, np.full((10, 12, 12), float(level)))
    assert np.isfinite(features).all()
    # An ℓ1 penalty leaves dark what was not measured, so there it is the readings that come back.
    cfa = getattr(estimator, "transformer", estimator)
    if getattr(cfa, "prior", None) == "l1":
        measure = clone(cfa).fit(np.ones((10, 12, 12))).measure
        readings = measure(np.full_like(images, level))
        assert np.linalg.norm(measure(images) - readings) <= 0.25 * np.linalg.norm(readings)
    else:
        assert np.abs(np.median(images) - level) <= 0.25 * abs(level)
    if getattr(estimator, "prior", None) == "adaptive":
        assert_allclose(images, level, rtol=0.01)


def test_flat_rows_take_the_shape_of_their_mask(small):
    images, mask = small[:12, :, :10], np.random.RandomState(0).rand(14, 10) < 0.5
    cfa = CompressiveCFATransformer(4, 3, sensing=MaskSensing(mask), prior="l1", max_iter=3)
    assert cfa.fit(images.reshape(12, -1)).image_shape_ == (14, 10)


def test_blank_image_among_others_is_recovered_blank(fitted):
    assert np.abs(fitted.reconstruct(np.zeros((1, 14, 14)))).max() < 0.02


def test_photograph_of_odd_size_is_recovered(photo):
    image = np.pad(photo.mean(axis=2), [(0, 107), (0, 161)], "symmetric")[None]
    cfa = CompressiveCFATransformer(4, 3, sensing="hadamard", noise=0, **COMMON)
    measurements = cfa.fit(image[:, ::8, ::8]).measure(image)
    recovered = cfa.set_params(input="measurements").reconstruct(measurements, (321, 481))
    assert recovered.shape == (1, 321, 481)
    assert np.abs(recovered - image).mean() < 0.1


def with_value(value):
    X = np.ones((10, 14, 14), type(value))
    X[3, 4, 5] = value
    return X


@each_estimator
@pytest.mark.parametrize(
    ("X", "message"),
    [
        (with_value(np.nan), "NaN"),
        (with_value(np.inf), "infinity"),
        (with_value(1j), "Complex.*Images are real"),
        (np.ones((10, 3, 14, 14)), "channels-first.*moveaxis"),
        (np.ones((10, 14, 3)), r"batch axis.*X\[None\]"),
        (np.ones(10), "Reshape"),
        (np.ma.masked_equal(with_value(2.0), 2), "masked"),
        (np.full((10, 4), "a"), "must hold numbers"),
    ],
)
def test_bad_images_are_refused_and_the_fit_is_kept(estimator, X, message, whole, fit_once):
    model, before = copy.deepcopy(fit_once(estimator))
    with pytest.raises(ValueError, match=message):
        model.fit(X, np.arange(10) % 2)
    with pytest.raises(ValueError, match=message):
        model.reconstruct(X)
    assert_array_equal(model.reconstruct(whole), before)


def test_one_grey_image_without_its_batch_axis_is_noticed(fitted, small):
    with pytest.raises(ValueError, match=r"X\[None\]"):
        fitted.transform(small[0])
    with pytest.warns(UserWarning, match=r"image_shape.*X\[None\]"):
        ConvDictionaryLearner(4, 3, **COMMON).fit(small[0])


def test_wrong_width_names_both_sizes_and_the_switch(fitted, small):
    with pytest.raises(ValueError, match=r'78 features.*196 features.*input="measurements"'):
        fitted.transform(fitted.measure(small[:3]))
    with pytest.raises(ValueError, match='input="measurements"'):
        CompressiveCFATransformer(sensing=fitted.sensing_).fit(fitted.measure(small[:3]))


def test_measurements_as_a_vector_work_and_as_columns_are_refused(fitted, small):
    camera, Y = copy.copy(fitted).set_params(input="measurements"), fitted.measure(small[:3])
    assert_array_equal(camera.reconstruct(Y[1]), camera.reconstruct(Y[1:2]))
    with pytest.raises(ValueError, match=r"pass X\.T"):
        camera.reconstruct(Y.T)
    with pytest.raises(ValueError, match='input="images"'):
        camera.reconstruct(small[:3])


def test_other_units_than_those_of_fit_get_a_warning(fitted, whole):
    with pytest.warns(UserWarning, match="same units"):
        fitted.transform(whole)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"csr": 30}, "csr=0.3"),
        ({"csr": 0}, "csr=0 is not"),
        ({"eta": (1, -1)}, "two positive numbers"),
        ({"sparsity": 1.5}, "sparsity"),
        ({"sparsity": 1e-9}, "allows no non-zero"),
        ({"sensing": "fourier"}, "hadamard"),
        ({"sensing": np.ones((196, 50))}, r"sensing\.T"),
        ({"sensing": np.ones((50, 195))}, "196 columns"),
        ({"sensing": np.zeros((50, 196))}, "all zeros"),
        ({"value_range": (1, 0)}, "low < high"),
        ({"value_range": (0, 1)}, "images' units"),
        ({"value_range": (0, 1), "learn_from": "measurements"}, "units"),
        ({"image_shape": (7, 28)}, "image_shape"),
        ({"dictionary": np.ones((4, 3, 3, 2))}, "channels"),
        ({"filter_size": (3, 3, 3)}, "filter_size"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_parameter_is_named(options, message, whole):
    with pytest.raises(ValueError, match=message):
        CompressiveCFATransformer(**COMMON, **options).fit(whole)


def test_frames_go_in_and_out_with_names(whole):
    frame = FORMS["frame"](whole, None).set_axis(list("abcdefghij"))
    cfa = clone(ESTIMATORS["compressive"]).set_output(transform="pandas")
    features = cfa.fit_transform(frame)
    assert list(features.index) == list(frame.index)
    assert list(features.columns) == list(cfa.get_feature_names_out())
    with pytest.raises(ValueError, match="feature names"):
        cfa.transform(frame.iloc[:, ::-1])


def test_memory_limit_refuses_huge_codes_and_can_be_raised(fitted, small, monkeypatch):
    monkeypatch.setenv("SKCFA_MEMORY_LIMIT", "0.002")
    with pytest.raises(MemoryError, match=r"GiB.*pooled.*SKCFA_MEMORY_LIMIT"):
        fitted.encode(small[:300])
    monkeypatch.setenv("SKCFA_MEMORY_LIMIT", "1")
    assert len(fitted.encode(small[:300])) == 300


@pytest.mark.skipif(sys.platform != "linux", reason="Caps the address space as Linux does.")
@pytest.mark.slow
def test_dense_matrix_is_refused_under_a_memory_cap():
    script = """
import resource, numpy, skcfa
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
skcfa.CompressiveCFATransformer().fit(numpy.ones((1, 1024, 1024)))
"""
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert 'over the limit of 2.00 GiB. Use sensing="hadamard"' in error
