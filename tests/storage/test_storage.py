"""Stored estimators. The files in ``stored/`` are what users hold: never write them again."""

import copy
import gc
import inspect
import io
import pickle
import subprocess
import sys
import weakref
from pathlib import Path

import joblib
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from stored_data import accuracy, data_like, recovery_psnr

import skcfa
from skcfa._storage.schema import SCHEMA
from skcfa._storage.state import FORMAT

STORED = sorted(Path(__file__).parent.with_name("stored").glob("*.pkl"))
#: The files whose releases ran the very algorithms that they run on today.
SAME_SOLVERS = [path for path in STORED if path.stem[-1] >= "4" and path.stem != "events_format4"]
each_stored = pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)


def test_every_earlier_format_has_stored_files():
    assert {f"format{n}" for n in range(1, FORMAT)} <= {p.stem.split("_")[-1] for p in STORED}


def test_every_estimator_is_stored_in_the_latest_released_format():
    latest = max(path.stem.split("_")[-1] for path in STORED)
    kinds = {type(joblib.load(p)["model"]).__name__ for p in STORED if p.stem.endswith(latest)}
    assert len(kinds) == 4


@each_stored
@pytest.mark.filterwarnings("ignore::skcfa.exceptions.RecoveryWarning")  # Of a few odd images.
def test_stored_model_recovers_and_classifies_as_well_as_in_its_own_release(path):
    stored = pickle.loads(path.read_bytes())
    figures = np.load(path.with_name("figures") / f"{path.stem}.npz")
    X, y = data_like(stored["X"])
    assert recovery_psnr(stored["model"], X) > figures["psnr"] - 0.5
    assert accuracy(stored["model"], X, y, figures) > figures["accuracy"] - 0.025


@each_stored
def test_stored_model_goes_on_learning(path):
    stored = pickle.loads(path.read_bytes())
    model, X = stored["model"], stored["X"]
    model = model.partial_fit(X) if hasattr(model, "partial_fit") else model
    output = getattr(model, stored["method"])(X)
    assert output.shape == stored["output"].shape
    assert np.isfinite(output).all()


@pytest.mark.parametrize("path", SAME_SOLVERS, ids=lambda path: path.stem)
def test_model_stored_with_todays_solvers_gives_what_it_gave(path):
    stored = pickle.loads(path.read_bytes())
    model, X = stored["model"], stored["X"]
    found, output = model.reconstruct(X), getattr(model, stored["method"])(X)
    # Processors round differently, by a share of the data's size: one file's values span 900.
    tolerance = max(5e-3, 1e-3 * np.ptp(stored["reconstruct"]))
    assert_allclose(found, stored["reconstruct"], atol=tolerance)
    assert_allclose(output, stored["output"], atol=5e-3)


def test_a_single_threshold_of_format_4_finds_the_events_that_it_found():
    stored = joblib.load(STORED[0].with_name("events_format4.pkl"))
    other_foot, _ = data_like(stored["X"])
    assert len(stored["model"].find_events(other_foot[-40:])) == pytest.approx(267, abs=5)


def test_the_unrolled_solver_opens_as_the_learned_prior():
    model = joblib.load(STORED[0].with_name("unrolled_format1.pkl"))["model"]
    assert clone(model).get_params()["prior"] == "learned"
    assert "solver" not in vars(model)


@pytest.mark.parametrize("kind", SCHEMA)
def test_the_schema_stores_every_field_that_a_class_needs(kind):
    record = SCHEMA[kind]
    parameters = inspect.signature(record.cls).parameters
    # all_codes_zero only decides a warning in fit. A pyramid's sparsity is set anew for each call.
    unstored = {"all_codes_zero"} | ({"sparsity"} if record.cls.__name__ == "Pyramid" else set())
    assert set(record.attributes.values()) == set(parameters) - unstored


class Public(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith(("skcfa._", "skcfa.sensing._", "sklearn"))
        return super().find_class(module, name)


@each_stored
def test_pickle_names_no_private_class(path):
    stored = pickle.loads(path.read_bytes())
    expected = stored["model"].reconstruct(stored["X"])
    again = pickle.dumps(stored["model"])
    assert b"skcfa._" not in again
    assert_array_equal(Public(io.BytesIO(again)).load().reconstruct(stored["X"]), expected)


def test_metadata_requests_are_stored_as_plain_data(fitted):
    with sklearn.config_context(enable_metadata_routing=True):
        cfa = clone(fitted).set_fit_request(sensing="patterns").set_score_request(sensing=False)
        routing = clone(Public(io.BytesIO(pickle.dumps(cfa))).load()).get_metadata_routing()
    assert routing.fit.requests == {"sensing": "patterns"}
    assert routing.score.requests == {"sensing": False}


def test_the_versions_that_wrote_a_file_are_in_it(fitted):
    assert fitted.__getstate__()["_versions"]["numpy"] == np.__version__


@pytest.mark.parametrize("package", [skcfa, skcfa.sensing])
def test_the_source_of_every_public_name_can_be_read(package):
    for name in package.__all__:
        assert f" {name}" in inspect.getsource(getattr(package, name))


def test_a_deep_copy_shares_no_factorisation_and_they_die_with_the_model(fitted, small):
    expected, twin = fitted.reconstruct(small[:3]), copy.deepcopy(fitted)
    twin.sensing_[:] = np.random.RandomState(1).standard_normal(twin.sensing_.shape)
    assert np.mean((twin.reconstruct(small[:3]) - small[:3]) ** 2) < 0.01
    assert_array_equal(fitted.reconstruct(small[:3]), expected)
    sensor = weakref.ref(twin._model.sensing.sensor())
    assert sensor() is not None
    del twin
    gc.collect()
    assert sensor() is None


@pytest.mark.slow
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
        patch.setattr("skcfa._storage.state.FORMAT", FORMAT + 1)
        stored = pickle.dumps(fitted)
    with pytest.raises(ValueError, match="Upgrade skcfa"):
        pickle.loads(stored)
