"""Memory stays bounded, absurd sizes are refused, and a stored model needs nothing beside it."""

import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, DeepCFATransformer
from skcfa._noise.model import NoiseModel
from skcfa._recovery.measurements import Measurements
from skcfa._recovery.plug_and_play import plug_and_play
from skcfa.sensing import RadonSensing, WalshSensing


def peak_mebibytes(function, *args):
    tracemalloc.start()
    try:
        function(*args)
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def test_the_features_of_a_large_picture_take_a_few_copies_of_it(photo):
    fitted = ConvDictionaryLearner(max_iter=2).fit(photo[None, :48, :48])
    large = np.tile(photo, (4, 3, 1))[None]
    assert peak_mebibytes(fitted.transform, large) < 10 * large.nbytes / 2**20 + 20


def test_two_layers_on_a_long_recording_take_no_quadratic_memory():
    X = np.random.RandomState(0).randn(40, 300, 2)
    deep = DeepCFATransformer((4, 4), ((9,), (7,)), csr=1, max_iter=2).fit(X[:8])
    assert peak_mebibytes(deep.transform, [X.reshape(-1, 2)]) < 100


@pytest.mark.parametrize("kind", [ConvDictionaryLearner, CompressiveCFATransformer])
@pytest.mark.parametrize("size", [{"n_filters": 10**5}, {"filter_size": 2001}], ids=str)
def test_an_absurd_model_is_refused_by_name(kind, size, small):
    with pytest.raises(ValueError, match=next(iter(size))):
        kind(**size).fit(small[:4])


@pytest.mark.parametrize(("kind", "second"), [(RadonSensing, [0, 90]), (WalshSensing, 16)])
def test_an_absurd_sensing_is_refused_by_name(kind, second):
    with pytest.raises((ValueError, MemoryError), match="image_shape"):
        kind((2**17, 2**17), second)


def test_a_stored_model_neither_needs_nor_makes_its_cache(small, tmp_path):
    cache = tmp_path / "cache"
    fitted = ConvDictionaryLearner(4, 3, max_iter=2, memory=str(cache), random_state=0)
    stored = pickle.dumps(fitted.fit(small[:9]))
    shutil.rmtree(cache)
    assert_allclose(pickle.loads(stored).transform(small[:2]), fitted.transform(small[:2]))
    assert not cache.exists()


@pytest.mark.slow
def test_what_is_sent_to_a_worker_suits_any_processor(fitted, small, tmp_path):
    model = fitted._model
    data, sensor = Measurements(fitted.measure(small[:3]), model.sensing).whiten()
    recovery = partial(plug_and_play, noise=NoiseModel(), prior=model.prior)
    expected = recovery(data, sensor).images  # Whatever is laid out for this one now exists.
    (tmp_path / "sent").write_bytes(pickle.dumps((recovery, data, sensor)))
    script = """
import numpy, pickle
recovery, data, sensor = pickle.load(open("sent", "rb"))
numpy.save("found", recovery(data, sensor).images)
"""
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | settings, check=True
    )
    assert_allclose(np.load(tmp_path / "found.npy"), expected, atol=0.01)
