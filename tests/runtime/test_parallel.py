"""Threads, Dask, progress bars and interruptions."""

import copy
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from sklearn.model_selection import GridSearchCV

import skcfa
from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, recover
from skcfa._optimizers.muon import Muon
from skcfa._runtime.memo import Memo
from skcfa._runtime.memory import cgroup_limits
from skcfa._runtime.workers import Workers, checkpoint
from skcfa._storage.state import dump_state
from skcfa.sensing import ConvolutionSensing


def python(script, cwd=None, **variables):
    """Run a script without the limits on threads that the suite itself runs under."""
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", script]
    done = subprocess.run(
        command, cwd=cwd, env=environment | variables, capture_output=True, text=True, timeout=300
    )
    return done.stdout + done.stderr


def test_threads_share_an_estimator(fitted, small):
    with ThreadPoolExecutor(4) as pool:
        found = np.vstack(list(pool.map(fitted.transform, np.split(small[:120], 6))))
    assert_array_equal(found, fitted.transform(small[:120]))


@pytest.mark.slow
def test_blas_is_limited_and_restored_when_calls_overlap():
    script = """
import threading, threadpoolctl
from skcfa._runtime.blas import one_blas_thread
def counts():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}
setter = threading.Thread(target=threadpoolctl.threadpool_limits, args=(2, "blas"))
setter.start(), setter.join()
entered, leave = threading.Event(), threading.Event()
def first():
    with one_blas_thread():
        entered.set(), leave.wait()
    threading.Event().wait()  # A pool's thread outlives its task.
threading.Thread(target=first, daemon=True).start()
entered.wait()
with one_blas_thread():
    leave.set(), threading.Event().wait(0.3)
    print(counts())
print(counts())
"""
    assert python(script) == "{1}\n{2}\n"


@pytest.mark.parametrize(("backend", "share"), [("threading", 1), ("loky", 4)])
@pytest.mark.slow
def test_workers_of_an_outer_loop_share_the_cores(backend, share):
    script = f"""
import joblib
from skcfa._runtime.workers import Workers
def count():
    joblib.cpu_count = lambda: 8
    return Workers().count
joblib._parallel_backends.cpu_count = lambda: 8
print(count(), joblib.Parallel(2, backend="{backend}")(joblib.delayed(count)() for _ in "ab"))
"""
    assert python(script) == f"8 [{share}, {share}]\n"


@pytest.mark.slow
def test_a_local_cluster_leaves_its_parent_every_core():
    script = """
import joblib
from distributed import LocalCluster
LocalCluster(n_workers=1, dashboard_address=None).close()
from skcfa._runtime.workers import Workers
joblib.cpu_count = lambda: 8
print(Workers().count)
"""
    assert python(script) == "8\n"


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
@pytest.mark.slow
def test_process_backends_use_every_core_and_give_the_local_results(backend, fitted, small):
    with joblib.parallel_config(backend=backend):
        assert Workers().remote
        assert Workers().count == joblib.cpu_count()
        remote = fitted.transform(small[:30])
    assert_allclose(remote, fitted.transform(small[:30]), atol=1e-5)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Needs fork.")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_in_the_middle_of_a_factorisation_does_not_hang():
    memo, building, finish = Memo(), threading.Event(), threading.Event()
    builder = threading.Thread(target=memo.get, args=(0, lambda: (building.set(), finish.wait())))
    builder.start()
    building.wait()
    if not (child := os.fork()):
        threading.Timer(20, os._exit, [1]).start()
        os._exit(memo.get(0, lambda: 7))
    status = os.waitpid(child, 0)[1]
    finish.set()
    assert os.waitstatus_to_exitcode(status) == 7


def test_an_operator_with_a_buffer_is_called_by_one_thread_at_a_time(photo):
    tiles = photo[:96, :120, 0].reshape(2, 48, 3, 40).swapaxes(1, 2).reshape(6, 48, 40)
    kept, readings, pixels = np.arange(0, 1920, 3), np.zeros(640), np.zeros(1920)

    def forward(x):
        readings[:] = x.ravel()[kept]
        time.sleep(1e-5)
        return readings

    def adjoint(y):
        pixels[kept] = y.ravel()
        time.sleep(1e-5)
        return pixels

    buffered = LinearOperator((640, 1920), forward, adjoint, dtype=float)
    plain = skcfa.sensing.MaskSensing(np.arange(1920).reshape(48, 40) % 3 == 0)
    cfa = CompressiveCFATransformer(4, 3, prior="l1", max_iter=10, n_jobs=2, random_state=0)
    found, expected = (
        cfa.set_params(sensing=s).fit(tiles).reconstruct(tiles) for s in (buffered, plain)
    )
    assert_allclose(found, expected, atol=1e-4)


def test_the_limits_of_nested_control_groups_are_seen(tmp_path):
    files = {
        "proc/self/cgroup": "0::/jobs/mine\n3:cpu,memory:/old\n2:cpu:/other\n",
        "sys/fs/cgroup/jobs/mine/memory.max": "max",
        "sys/fs/cgroup/jobs/memory.max": "1000",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "2000",
        "sys/fs/cgroup/other/memory.max": "5",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_limits(tmp_path)) == [1000, 2000]


@pytest.mark.slow
def test_silent_calls_start_no_progress_machinery():
    script = """
import sys, skcfa
skcfa.conv_sparse_encode([[0.0, 3.0, 0.0]], [[1.0]])
skcfa.baselines = __import__("skcfa.baselines").baselines
skcfa.baselines.gap_dct([1.0], [[1.0]], (1,), max_iter=1)
print("tqdm" in sys.modules)
"""
    assert python(script) == "False\n"


HADAMARD = (
    "import numpy, skcfa; print(skcfa.sensing.HadamardSensing(range(16), [0]) @ numpy.ones(16))"
)


@pytest.mark.slow
def test_kernels_are_compiled_again_after_the_intrinsics_change(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__", "*.npz")
    simd = shutil.copytree(Path(skcfa.__file__).parent, tmp_path / "skcfa", ignore=ignored)
    simd /= "_kernels/simd.py"
    assert python(HADAMARD, tmp_path) == "[4.]\n"
    simd.write_text(simd.read_text("utf-8").replace('add, "fadd"', 'add, "fmul"'), "utf-8")
    assert python(HADAMARD, tmp_path) == "[16.]\n"


@pytest.mark.slow
def test_without_the_compiler_the_error_says_so():
    assert "cannot run with NUMBA_DISABLE_JIT" in python(HADAMARD, NUMBA_DISABLE_JIT="1")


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
    cfa, update = copy.deepcopy(fitted), Muon.step

    def interrupted(*arguments):
        update(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(Muon, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        getattr(cfa, method)(3 * small[:50])
    assert_array_equal(cfa.transform(small[:5]), fitted.transform(small[:5]))


@pytest.mark.parametrize("verbose", [0, 1])
def test_progress_shows_only_when_asked(verbose, small, capsys):
    cfa = CompressiveCFATransformer(4, 3, max_iter=5, verbose=verbose)
    for options in {}, {"prior": "learned", "unrolled_steps": 2}:
        cfa.set_params(**options).fit(small[:10]).reconstruct(small[:3])
    out, bars = capsys.readouterr()
    labels = ["Training the factor model", "Fine-tuning", "Recovering"]
    assert [label in bars for label in labels] == [bool(verbose)] * 3
    assert not out


@pytest.mark.slow
def test_import_compiles_nothing_and_no_writable_cache_is_needed():
    script = """
from numba.core import caching
caching.CacheImpl._locator_classes = []  # As when no directory is writable.
import numpy, skcfa
from skcfa._kernels import sweeps
assert not sweeps.sweep.signatures
print(skcfa.sensing.HadamardSensing(range(4), [0]) @ numpy.ones(4))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[2.]\n"


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.xdist_group("dask")
@pytest.mark.slow
def test_a_job_inside_a_dask_worker_stays_there(client):
    with joblib.parallel_config(backend="dask"):
        jobs = (joblib.delayed(getattr)(Workers(), name) for name in ("remote", "count"))
        assert joblib.Parallel()(jobs) == [False, 1]


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.xdist_group("dask")
@pytest.mark.slow
def test_dask_workers_give_the_local_results(client, fitted, small):
    learner = ConvDictionaryLearner(8, 5, max_iter=3, random_state=0)
    cfa = CompressiveCFATransformer(4, 3, prior="l1", max_iter=5, random_state=0)
    search = GridSearchCV(cfa, {"csr": [0.2, 0.4]}, cv=2, n_jobs=2, refit=False)
    blur = ConvolutionSensing(np.ones((2, 2)), np.ones((14, 14), bool))
    calls = [
        lambda: fitted.transform(small[:100]),
        lambda: fitted.reconstruct(small[:100]),
        lambda: learner.fit(small[:100]).components_,
        lambda: recover((blur @ small[:4].reshape(4, -1).T).T, blur),
        lambda: search.fit(small[:20]).cv_results_["mean_test_score"],
    ]
    for call in calls:
        before = tasks_run(client)
        with joblib.parallel_config(backend="dask"):
            remote = call()
        assert tasks_run(client) > before
        assert_allclose(remote, call(), atol=1e-5)


@pytest.mark.xdist_group("dask")
@pytest.mark.slow
def test_the_model_is_pickled_once_and_not_for_each_batch(client, fitted, small, monkeypatch):
    sent = []

    def counted(attributes):
        sent.append(attributes)
        return dump_state(attributes)

    # Workers import the real function, so only what leaves this process is counted.
    monkeypatch.setattr("skcfa._estimators.stored.dump_state", counted)
    with joblib.parallel_config(backend="dask"):
        fitted.transform(small[:1000])
    assert 1 <= len(sent) <= 2


@pytest.mark.xdist_group("dask")
@pytest.mark.parametrize("lost", [1, 2])
@pytest.mark.slow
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


@pytest.mark.slow
def test_a_call_may_outlive_the_main_thread():
    script = """
import threading, numpy as np
from skcfa import conv_sparse_encode
X, filters = np.random.RandomState(0).rand(2, 60, 30, 30)
def encode(n_jobs):
    return conv_sparse_encode(X, filters[:16, :3, :3], alpha=0.1, max_iter=3, n_jobs=n_jobs)
expected = encode(1)
def late():
    threading.main_thread().join()
    assert all(np.array_equal(encode(n_jobs), expected) for n_jobs in (1, 2, 2))
    print("done")
threading.Thread(target=late).start()
"""
    assert python(script).startswith("done")


@pytest.mark.slow
def test_the_package_imports_where_its_source_cannot_be_read():
    script = """
import inspect, numba, sklearn.linear_model
def getsource(_):
    raise OSError("could not get source code")
inspect.getsource = getsource
import skcfa
print("done")
"""
    assert python(script).startswith("done")


@pytest.mark.slow
def test_one_job_stays_in_this_process_under_loky():
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert set(Workers(1).map(os.getpid, range(3), lambda _: ())) == {os.getpid()}
        assert os.getpid() not in Workers(2).map(os.getpid, range(3), lambda _: ())
