"""Keeping what has been learned, so that a search need not learn it again."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import joblib
from numpy.random import RandomState

from skcfa._model.options import Options
from skcfa._runtime.inputs import Samples
from skcfa._runtime.version import VERSION

_Result = TypeVar("_Result")


def _learn(key: object, learn: Callable[[], object]) -> object:
    return learn()


def cached(
    options: Options, rng: RandomState, key: tuple[object, ...], learn: Callable[[], _Result]
) -> _Result:
    """Return ``learn()``, which depends only on ``key`` and ``rng``, and leave ``rng`` after it."""
    if options.memory is None:
        return learn()
    # joblib would write out the repr of a key's every image, which takes longer than the learning.
    parts = [part.digest() if isinstance(part, Samples) else part for part in key]
    whole = joblib.hash((VERSION, learn.__qualname__, parts, rng.get_state()))
    found: Any = options.memory.cache(_learn, ignore=["learn"])(
        whole, lambda: (learn(), rng.get_state())
    )
    rng.set_state(found[1])
    return cast(_Result, found[0])
