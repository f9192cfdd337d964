"""Threads, Dask, progress bars and interruptions."""

import copy
import os
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner
from skcfa._jobs import CompressiveJob
from skcfa._learning.filters import FilterLearning
from skcfa._parallel import Workers, checkpoint


def test_threads_share_an_estimator_and_leave_blas_as_it_was(fitted, small):
    before, parts = threadpool_info(), np.split(small[:120], 6)
    with ThreadPoolExecutor(4) as pool:
        found = np.vstack(list(pool.map(fitted.transform, parts)))
    assert_array_equal(found, fitted.transform(small[:120]))
    assert threadpool_info() == before


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_of_an_outer_loop_share_the_cores(backend):
    counts = joblib.Parallel(2, backend=backend)(
        joblib.delayed(getattr)(Workers(), "count") for _ in range(2)
    )
    assert max(counts) <= max(joblib.cpu_count() // 2, 1)


def test_interruption_stops_the_other_threads():
    started, stopped = threading.Event(), threading.Event()

    def work(batch):
        if batch == 0:
            started.wait(30)
            raise KeyboardInterrupt
        started.set()
        try:
            for _ in range(3000):
                checkpoint()
                stopped.wait(0.01)
        except CancelledError:
            stopped.set()

    with pytest.raises(KeyboardInterrupt):
        list(Workers(2).map(work, [0, 1], lambda batch: (batch,)))
    assert stopped.is_set()


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_interrupted_fit_leaves_the_earlier_one(method, fitted, small, monkeypatch):
    cfa, update = copy.deepcopy(fitted), FilterLearning.update

    def interrupted(*arguments):
        update(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(FilterLearning, "update", interrupted)
    with pytest.raises(KeyboardInterrupt):
        getattr(cfa, method)(3 * small[:50])
    assert_array_equal(cfa.transform(small[:5]), fitted.transform(small[:5]))


@pytest.mark.parametrize("verbose", [0, 1])
def test_progress_shows_only_when_asked(verbose, small, capsys):
    cfa = CompressiveCFATransformer(4, 3, solver="unrolled", unrolled_steps=2, max_iter=5)
    cfa.set_params(verbose=verbose).fit(small[:10]).reconstruct(small[:3])
    out, bars = capsys.readouterr()
    labels = ["Learning filters", "Choosing the prior", "unrolled solver", "Recovering"]
    assert [label in bars for label in labels] == [bool(verbose)] * 4
    assert not out


def test_import_compiles_nothing_and_no_writable_cache_is_needed():
    script = """
from numba.core import caching
caching.CacheImpl._locator_classes = []  # As when no directory is writable.
import numpy, skcfa
from skcfa._convolution import kernels
assert not kernels.shrink.signatures
print(skcfa.sensing.HadamardSensing(range(4), [0]) @ numpy.ones(4))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[2.]\n"


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.xdist_group("dask")
def test_dask_workers_give_the_local_results(client, fitted, small):
    learner = ConvDictionaryLearner(8, 5, max_iter=3, random_state=0)
    cfa = CompressiveCFATransformer(4, 3, prior="l1", max_iter=5, random_state=0)
    search = GridSearchCV(cfa, {"csr": [0.2, 0.4]}, cv=2, n_jobs=2, refit=False)
    calls = [
        lambda: fitted.transform(small[:100]),
        lambda: fitted.reconstruct(small[:100]),
        lambda: learner.fit(small[:100]).components_,
        lambda: search.fit(small[:20]).cv_results_["mean_test_score"],
    ]
    for call in calls:
        before = tasks_run(client)
        with joblib.parallel_config(backend="dask"):
            remote = call()
        assert tasks_run(client) > before
        assert_allclose(remote, call(), atol=1e-5)


@pytest.mark.xdist_group("dask")
def test_the_model_is_sent_once_and_not_with_each_batch(client, fitted, small, monkeypatch):
    sent = []

    def counted(job):
        sent.append(job)
        return vars(job)

    # Workers import the real class, so only what leaves this process is counted.
    monkeypatch.setattr(CompressiveJob, "__getstate__", counted, raising=False)
    with joblib.parallel_config(backend="dask"):
        fitted.transform(small[:1000])
    assert 1 <= len(sent) <= 2


@pytest.mark.xdist_group("dask")
@pytest.mark.parametrize("lost", [1, 2])
def test_result_survives_workers_lost_midway(client, fitted, small, lost):
    client.wait_for_workers(2)
    pids = client.run(os.getpid)

    class LoseAWorker(SchedulerPlugin):
        finished = 0

        def transition(self, key, start, finish, *args, **kwargs):
            self.finished += (start, finish) == ("processing", "memory")
            if self.finished == 3:
                self.finished += 1
                for pid in list(pids.values())[:lost]:
                    os.kill(pid, 9)

    client.register_plugin(LoseAWorker())
    with joblib.parallel_config(backend="dask"):
        remote = fitted.transform(small[:1000])
    assert set(client.run(os.getpid).values()) != set(pids.values())
    assert_allclose(remote, fitted.transform(small[:1000]), atol=1e-5)
