"""Stored estimators. The files in ``stored/`` are what users hold: never write them again."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcfa._estimator import FORMAT

STORED = sorted(Path(__file__).with_name("stored").glob("*.pkl"))
each_stored = pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)


def test_every_estimator_is_stored_in_the_present_format():
    kinds = {type(joblib.load(p)["model"]).__name__ for p in STORED if f"format{FORMAT}" in p.name}
    assert len(kinds) == 4


@each_stored
def test_stored_model_opens_and_gives_what_it_gave(path):
    stored = pickle.loads(path.read_bytes())
    model, X = stored["model"], stored["X"]
    assert_allclose(model.reconstruct(X), stored["reconstruct"], atol=5e-3)
    assert_allclose(getattr(model, stored["method"])(X), stored["output"], atol=5e-3)
    if hasattr(model, "partial_fit"):
        assert np.isfinite(model.partial_fit(X).transform(X)).all()


@each_stored
def test_pickle_names_no_private_class(path):
    class Public(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith(("skcfa._", "skcfa.sensing._", "sklearn"))
            return super().find_class(module, name)

    stored = pickle.loads(path.read_bytes())
    stored["model"].reconstruct(stored["X"])
    model = Public(io.BytesIO(pickle.dumps(stored["model"]))).load()
    assert type(model) is type(stored["model"])


def test_round_trips_give_identical_results_in_a_new_process(fitted, small, tmp_path):
    (tmp_path / "pickled").write_bytes(pickle.dumps((fitted, small[:5])))
    joblib.dump((fitted, small[:5]), tmp_path / "dumped")
    script = """
import joblib, numpy, pickle
pairs = pickle.load(open("pickled", "rb")), joblib.load("dumped", mmap_mode="r")
numpy.save("out", [model.transform(X) for model, X in pairs])
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_array_equal(np.load(tmp_path / "out.npy"), [fitted.transform(small[:5])] * 2)


def test_format_from_the_future_gets_a_clear_error(fitted, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("skcfa._estimator.FORMAT", FORMAT + 1)
        stored = pickle.dumps(fitted)
    with pytest.raises(ValueError, match="Upgrade skcfa"):
        pickle.loads(stored)
