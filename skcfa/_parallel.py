"""Batches of images over threads, or over the joblib backend that the user has configured."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import joblib
import numpy as np
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from skcfa._typing import Array

_RETRIES = 3
_MOST_BATCHES_PER_TASK = 8
_local = threading.local()
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limiter: Any = None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Keep BLAS off the cores that our threads use. The setting is global, so count its users."""
    global _blas_users, _blas_limiter
    with _blas_lock:
        if _blas_users == 0:
            _blas_limiter = _controller().limit(limits=1, user_api="blas")
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limiter.restore_original_limits()


def checkpoint() -> None:
    """End a worker thread's batch early if its caller has failed or been interrupted."""
    abandoned = getattr(_local, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def _is_lost_work(error: BaseException) -> bool:
    """Tell whether Dask dropped a task because the worker that held its data went away."""
    lost = {"CancelledError", "KilledWorker"}
    return any(kind.__name__ in lost for kind in type(error).__mro__)


@dataclass(frozen=True)
class Workers:
    """How a call spreads its batches and reports its progress."""

    n_jobs: int | None = None
    verbose: int = 0

    @property
    def remote(self) -> bool:
        """Whether batches go to other processes. They never do from inside another job."""
        backend, _ = get_active_backend(prefer="threads")
        return not backend.nesting_level and not getattr(backend, "supports_sharedmem", False)

    @property
    def count(self) -> int:
        """The number of batches that run at once."""
        backend, configured = get_active_backend()
        if self.remote:
            return int(backend.effective_n_jobs(self.n_jobs or configured or -1))
        cores = int(joblib.cpu_count())
        if n_jobs := self.n_jobs or configured:
            return int(n_jobs if n_jobs > 0 else max(cores + 1 + n_jobs, 1))
        # joblib tells each worker process of an outer loop its share of the cores in this way.
        share = os.environ.get("OMP_NUM_THREADS", "")
        if share.isdigit() and int(share) > 0:
            return min(int(share), cores)
        return 1 if backend.nesting_level else cores

    def split(self, n: int, most: int) -> list[slice]:
        """Cut ``n`` images into even batches of at most ``most``, the same number per worker."""
        count = self.count
        edges = np.linspace(0, n, min(-(-n // (most * count)) * count, n) + 1).round().astype(int)
        return [slice(int(edges[i]), int(edges[i + 1])) for i in range(len(edges) - 1)]

    def bar(self, label: str | None, total: int | None, unit: str) -> Any:
        """Return a progress bar, which is silent unless ``verbose`` and labelled."""
        return tqdm(desc=label, total=total, unit=unit, disable=not (self.verbose and label))

    def map(
        self,
        function: Callable[..., Any],
        batches: Sequence[Any],
        arguments: Callable[[Any], tuple[Any, ...]],
    ) -> Iterator[Any]:
        """Yield ``function(*arguments(batch))`` in order; arguments are made only when needed."""
        if self.remote:
            yield from self._map_remotely(function, batches, arguments)
            return
        abandoned = threading.Event()
        threads = min(self.count, len(batches))

        def run(batch: Any) -> Any:
            _local.abandoned = abandoned
            checkpoint()
            return function(*arguments(batch))

        with _one_blas_thread():
            if threads <= 1:
                yield from (function(*arguments(batch)) for batch in batches)
                return
            # joblib's own threads are polled every 10 ms, which is as long as a whole batch.
            with ThreadPoolExecutor(threads) as pool:
                pending: deque[Future[Any]] = deque()
                try:
                    for batch in batches:
                        pending.append(pool.submit(run, batch))
                        if len(pending) > 2 * threads:
                            yield pending.popleft().result()
                    while pending:
                        yield pending.popleft().result()
                finally:
                    abandoned.set()

    def _map_remotely(
        self,
        function: Callable[..., Any],
        batches: Sequence[Any],
        arguments: Callable[[Any], tuple[Any, ...]],
    ) -> Iterator[Any]:
        done, count = 0, max(self.count, 2)
        # A task costs the scheduler milliseconds, so long calls put several batches in each.
        per_task = int(np.clip(len(batches) // (6 * count), 1, _MOST_BATCHES_PER_TASK))
        for attempt in range(_RETRIES + 1):
            shared = _Shared(function)
            calls = (joblib.delayed(_call)(shared, _Parcel(arguments(b))) for b in batches[done:])
            parallel = joblib.Parallel(count, batch_size=per_task, return_as="generator")
            try:
                for result in parallel(calls):
                    done += 1
                    yield result
            except BaseException as error:
                if attempt == _RETRIES or not _is_lost_work(error):
                    raise
            else:
                return

    def gather(
        self,
        function: Callable[..., Array],
        batches: Sequence[slice],
        arguments: Callable[[slice], tuple[Any, ...]],
        *,
        out: Array | None = None,
        label: str | None = None,
    ) -> Array:
        """Stack the results of ``map``, in ``out`` if it is given."""
        n = batches[-1].stop
        with self.bar(label, n, "image") as bar:
            for result, batch in zip(self.map(function, batches, arguments), batches, strict=True):
                if out is None:
                    out = np.empty((n, *result.shape[1:]), result.dtype)
                out[batch] = result.reshape(len(result), *out.shape[1:])
                bar.update(len(result))
        assert out is not None
        return out


@dataclass
class _Shared:
    """A function and its arrays. joblib sends a large argument to each Dask worker only once."""

    function: Callable[..., Any]

    def __sizeof__(self) -> int:
        return 2**20  # Dask cannot see the arrays inside an object, and would call it small.


@dataclass
class _Parcel:
    """A batch's arguments. Wrapped, they travel inside their task, so Dask can run it again."""

    arguments: tuple[Any, ...]


def _call(shared: _Shared, parcel: _Parcel) -> Any:
    with _one_blas_thread():
        return shared.function(*parcel.arguments)
