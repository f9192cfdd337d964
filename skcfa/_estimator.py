"""What every estimator promises: fits that are all or nothing, and pickles that keep opening."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from sklearn.base import BaseEstimator

#: Raise this, and migrate older states in ``__setstate__``, whenever what is stored changes.
FORMAT = 1

_Method = TypeVar("_Method", bound=Callable[..., Any])


def all_or_nothing(method: _Method) -> _Method:
    """Run a fitting method on a shallow copy, whose state is adopted only if it succeeds."""

    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        self._validate_params()
        draft = object.__new__(type(self))
        draft.__dict__ = dict(vars(self))
        method(draft, *args, **kwargs)
        self.__dict__ = vars(draft)
        return self

    return cast(_Method, wrapper)


class StoredEstimator(BaseEstimator):
    """An estimator whose pickle holds plain data, public classes and a format number."""

    def _store_parameters(self, arguments: dict[str, Any]) -> None:
        """Set each argument of ``__init__``, given its ``locals()``, as an attribute."""
        self.__dict__.update({k: v for k, v in arguments.items() if k not in ("self", "__class__")})

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (stored := state.pop("_format")) > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {stored} by a newer skcfa; this "
                f"release reads formats up to {FORMAT}. Upgrade skcfa."
            )
        self.__dict__.update(state)
