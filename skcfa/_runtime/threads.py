"""Handing work to a pool of threads, even while the interpreter shuts down."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_Result = TypeVar("_Result")


def submit(
    pool: ThreadPoolExecutor, function: Callable[..., _Result], *arguments: object
) -> Future[_Result]:
    """Submit a call. Pools refuse work once the main thread has ended, and it then runs here."""
    try:
        return pool.submit(function, *arguments)
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
    done: Future[_Result] = Future()
    done.set_result(function(*arguments))
    return done
