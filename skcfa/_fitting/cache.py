"""The cache that the ``memory`` parameter names."""

from collections.abc import Callable
from typing import TypeVar, cast

import joblib
from joblib import Memory
from numpy.random import RandomState

from skcfa._runtime.version import VERSION

_Result = TypeVar("_Result")


def _learn(key: object, learn: Callable[[], object]) -> object:
    return learn()


def cached(
    memory: Memory | None, rng: RandomState, key: object, learn: Callable[[], _Result]
) -> _Result:
    """Return ``learn()``, from the cache if it is there.

    The result must depend only on ``key`` and on the state of ``rng``. Either way, ``rng`` ends in
    the state that ``learn`` leaves it in.
    """
    if memory is None:
        return learn()
    # The key is hashed first, because joblib would also write out the repr of all its images.
    digest = joblib.hash((VERSION, learn.__qualname__, key, rng.get_state()), coerce_mmap=True)
    load_or_learn = memory.cache(_learn, ignore=["learn"])
    result, state = load_or_learn(digest, lambda: (learn(), rng.get_state()))
    rng.set_state(state)
    return cast(_Result, result)
