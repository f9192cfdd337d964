"""Keeping BLAS off the cores that our own threads use."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property, partial

from threadpoolctl import ThreadpoolController

from skcfa._runtime.threads import submit


class _Limit:
    """OpenBLAS has one setting for the process, so the first user sets it and the last restores it.

    Those may be different threads, and since threadpoolctl 3.8 only the thread that set a limit
    can lift it. A helper thread therefore does both.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @cached_property
    def libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._helper = ThreadPoolExecutor(1)
                self._limiter = submit(
                    self._helper, partial(self.libraries.limit, limits=1)
                ).result()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                # If the helper has died with the main thread, the limit stays until the exit.
                with self._helper, suppress(RuntimeError):
                    submit(self._helper, self._limiter.restore_original_limits).result()


_LIMIT = _Limit()
_local = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.reset)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS for the process, and for this thread where each thread has its own setting."""
    if getattr(_local, "holder", None) == os.getpid():  # This thread has set it already.
        yield
        return
    with _LIMIT, _LIMIT.libraries.limit(limits=1):
        _local.holder = os.getpid()
        try:
            yield
        finally:
            _local.holder = None
