"""Factorisations, built once per process and kept out of the estimators and their pickles."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

_Value = TypeVar("_Value")


class Cache:
    """A few recently used values. Threads that miss the same key wait for one of them to build."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.RLock()
        self._values: OrderedDict[object, Any] = OrderedDict()

    def get(self, key: object, build: Callable[[], _Value]) -> _Value:
        """Return the value for ``key``, calling ``build`` if there is none."""
        with self._lock:
            if key not in self._values:
                self._values[key] = build()
            self._values.move_to_end(key)
            while len(self._values) > self._size:
                self._values.popitem(last=False)
            value: _Value = self._values[key]
            return value
