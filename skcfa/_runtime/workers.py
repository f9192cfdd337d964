"""Batches of images over threads, or over the joblib backend that the user has configured."""

import os
import pickle
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
from joblib.parallel import get_active_backend

from skcfa._runtime.blas import one_blas_thread
from skcfa._runtime.threads import submit
from skcfa._runtime.types import Array

_Batch = TypeVar("_Batch")
_Result = TypeVar("_Result")
_Arguments = tuple[object, ...]

_WORTH_SHARING = 2**17
_MOST_BATCHES_PER_TASK = 32
_local = threading.local()
# This process's share of the cores, from whoever started it, as joblib does its workers. A local
# Dask cluster leaves its own workers' share behind in the parent's environment.
_STATED = "" if "distributed" in sys.modules else os.environ.get("OMP_NUM_THREADS", "")


def checkpoint() -> None:
    """End a worker thread's batch early if its caller has failed or been interrupted."""
    abandoned = getattr(_local, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def spare_cores(values: int) -> int:
    """Return how many cores this thread may use for a pass over some values."""
    return int(getattr(_local, "spare", (None, 1))[1]) if values >= _WORTH_SHARING else 1


def share(function: Callable[[int, int], object], total: int) -> None:
    """Call ``function(start, stop)`` over ``range(total)``, on the cores that are spare."""
    pool, count = getattr(_local, "spare", (None, 1))
    count = min(count, total)
    if count == 1:
        function(0, total)
        return
    first, *rest = pairwise(total * i // count for i in range(count + 1))
    others = [submit(pool, function, *part) for part in rest] if pool else []
    with _sparing(None, 1):  # Those cores are no longer spare.
        function(*first)
    for other in others:
        other.result()


@contextmanager
def _sparing(pool: ThreadPoolExecutor | None, count: int) -> Iterator[None]:
    before = getattr(_local, "spare", (None, 1))
    _local.spare = (pool, count)
    try:
        yield
    finally:
        _local.spare = before


def _nested() -> bool:
    """Tell whether this thread runs a job of joblib's or Dask's. joblib counts only its own."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.get_worker() is not None
    return bool(get_active_backend()[0].nesting_level)


@dataclass(frozen=True)
class Workers:
    """How a call spreads its batches and reports its progress."""

    n_jobs: int | None = None
    verbose: int = 0

    @property
    def remote(self) -> bool:
        """Whether batches go to other processes. They never do from inside another job."""
        backend, _ = get_active_backend(prefer="threads")
        if _nested() or getattr(backend, "supports_sharedmem", False):
            return False
        return bool((self.n_jobs or get_active_backend()[1]) != 1)

    @cached_property
    def _cores(self) -> int:
        return int(joblib.cpu_count())  # It reads several files.

    @property
    def count(self) -> int:
        """The number of batches that run at once."""
        backend, configured = get_active_backend()
        if self.remote:
            return int(backend.effective_n_jobs(self.n_jobs or configured or -1))
        cores = self._cores
        nested = _nested()
        if n_jobs := self.n_jobs or (None if nested else configured):
            return int(n_jobs if n_jobs > 0 else max(cores + 1 + n_jobs, 1))
        if _STATED.isdigit() and int(_STATED) > 0:
            return min(int(_STATED), cores)
        return 1 if nested else cores

    def split(self, n: int, most: int) -> list[slice]:
        """Cut ``n`` images into even batches of at most ``most``, the same number per worker."""
        count = self.count
        edges = np.linspace(0, n, min(-(-n // (most * count)) * count, n) + 1).round().astype(int)
        return [slice(int(edges[i]), int(edges[i + 1])) for i in range(len(edges) - 1)]

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """Let ``share`` use this process's cores. No thread starts until one is needed."""
        count = 1 if self.remote else self.count
        with (
            one_blas_thread(),
            ThreadPoolExecutor(max(count - 1, 1)) as pool,
            _sparing(pool, count),
        ):
            yield

    @contextmanager
    def bar(
        self, label: str | None, total: int | None, unit: str
    ) -> Iterator[Callable[[int], object]]:
        """Yield a function that advances a progress bar, if ``verbose`` and labelled."""
        if not (self.verbose and label):  # Even a disabled tqdm starts a thread and takes a lock.
            yield lambda _: None
            return
        from tqdm.auto import tqdm

        with tqdm(desc=label, total=total, unit=unit) as bar:
            yield bar.update

    def map(
        self,
        function: Callable[..., _Result],
        batches: Sequence[_Batch],
        arguments: Callable[[_Batch], _Arguments],
    ) -> Iterator[_Result]:
        """Yield ``function(*arguments(batch))`` in order; arguments are made only when needed."""
        if self.remote:
            yield from self._map_remotely(function, batches, arguments)
            return
        abandoned = threading.Event()
        threads = min(self.count, len(batches))

        def run(batch: _Batch) -> _Result:
            before = getattr(_local, "abandoned", None)
            _local.abandoned = abandoned
            try:
                checkpoint()
                with one_blas_thread():
                    return function(*arguments(batch))
            finally:
                _local.abandoned = before

        def run_here(batch: _Batch) -> _Result:
            with self.sharing():
                return function(*arguments(batch))

        with one_blas_thread():
            if threads <= 1:
                yield from map(run_here, batches)
                return
            # joblib's own threads are polled every 10 ms, which is as long as a whole batch.
            with ThreadPoolExecutor(threads) as pool:
                pending: deque[Future[_Result]] = deque()
                try:
                    for batch in batches:
                        pending.append(submit(pool, run, batch))
                        if len(pending) > 2 * threads:
                            yield pending.popleft().result()
                    while pending:
                        yield pending.popleft().result()
                finally:
                    abandoned.set()

    def _map_remotely(
        self,
        function: Callable[..., _Result],
        batches: Sequence[_Batch],
        arguments: Callable[[_Batch], _Arguments],
    ) -> Iterator[_Result]:
        """Run the batches on the workers of joblib's backend.

        joblib would scatter large arguments to Dask's workers, and data that were scattered are
        lost with their worker. Bytes and tuples travel inside the task, which Dask can run again.
        """
        n_jobs = max(self.count, 2)
        # Each task carries the function and costs the scheduler time, so it takes several batches.
        per_task = int(np.clip(len(batches) // (4 * n_jobs), 1, _MOST_BATCHES_PER_TASK))
        streams = get_active_backend()[0].supports_return_generator
        parallel = joblib.Parallel(
            n_jobs, batch_size=per_task, return_as="generator" if streams else "list"
        )
        pickled = cloudpickle.dumps(function)
        yield from parallel(joblib.delayed(_call)(pickled, arguments(batch)) for batch in batches)

    def gather(
        self,
        function: Callable[..., Array],
        batches: Sequence[slice],
        arguments: Callable[[slice], _Arguments],
        *,
        out: Array | None = None,
        label: str | None = None,
    ) -> Array:
        """Stack the results of ``map``, in ``out`` if it is given."""
        n = batches[-1].stop
        with self.bar(label, n, "image") as advance:
            for result, batch in zip(self.map(function, batches, arguments), batches, strict=True):
                if out is None:
                    out = np.empty((n, *result.shape[1:]), result.dtype)
                out[batch] = result.reshape(len(result), *out.shape[1:])
                advance(len(result))
        assert out is not None
        return out


@lru_cache(1)
def _unpickle(function: bytes) -> Any:
    """Load a function once in each worker, so that its tasks share what it has factored."""
    return pickle.loads(function)


def _call(function: bytes, arguments: _Arguments) -> Any:
    with one_blas_thread():
        return _unpickle(function)(*arguments)
