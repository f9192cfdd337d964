"""Caches and locks that belong to one object: they die with it, and stay out of its pickles."""

import os
import threading
from collections.abc import Callable
from typing import TypeVar, cast
from weakref import WeakValueDictionary

from skcfa._runtime.types import Array

_Value = TypeVar("_Value")


class Lock:
    """A re-entrant lock that is free in a copy, and in a forked child, whoever held it."""

    def __init__(self) -> None:
        self._locks: dict[int, threading.RLock] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), ()

    def __enter__(self) -> None:
        self._locks.setdefault(os.getpid(), threading.RLock()).acquire()

    def __exit__(self, *_: object) -> None:
        self._locks[os.getpid()].release()


_LOCKS: WeakValueDictionary[int, Lock] = WeakValueDictionary()
_REGISTRY_LOCK = Lock()


def lock_for(owner: object) -> Lock:
    """Return the lock that all threads share for one of the user's objects."""
    with _REGISTRY_LOCK:
        return _LOCKS.setdefault(id(owner), Lock())


class Memo:
    """The last few values used. Threads that miss the same key wait for one of them to build."""

    def __init__(self, size: int = 3) -> None:
        self._size = size
        self._lock = Lock()
        self._values: dict[object, object] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._size,)

    def get(self, key: object, build: Callable[[], _Value]) -> _Value:
        """Return the value for ``key``, calling ``build`` if there is none."""
        with self._lock:
            value = self._values[key] = self._values.pop(key) if key in self._values else build()
            if len(self._values) > self._size:
                del self._values[next(iter(self._values))]
            return cast(_Value, value)


class Recent:
    """A cache of the latest arrays, up to a number of bytes. Threads may build at once."""

    def __init__(self, most_bytes: int) -> None:
        self._most = most_bytes
        self._bytes = 0
        self._lock = Lock()
        self._values: dict[str, tuple[Array, ...]] = {}

    def get(self, key: str, build: Callable[[], tuple[Array, ...]]) -> tuple[Array, ...]:
        """Return the arrays for ``key``, which the caller must not change."""
        arrays = self._values.get(key) or tuple(array.copy() for array in build())
        with self._lock:
            self._bytes += sum(array.nbytes for array in arrays) * (key not in self._values)
            self._values[key] = arrays
            while self._bytes > self._most:
                self._bytes -= sum(a.nbytes for a in self._values.pop(next(iter(self._values))))
        return arrays
