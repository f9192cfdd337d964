"""Pickles that name a class by its public path, so that the private modules may move."""

import pkgutil
import sys
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class _Constructor:
    path: str

    def __call__(self, *arguments: object, **keywords: object) -> object:
        return pkgutil.resolve_name(self.path)(*arguments, **keywords)

    def __reduce__(self) -> tuple[object, ...]:
        return pkgutil.resolve_name, (self.path,)


def public_constructor(cls: type) -> Callable[..., object]:
    """Return what to call in place of ``cls`` in a ``__reduce__``. A user's subclass is itself."""
    package = cls.__module__.partition("._")[0]
    if cls.__module__.startswith("skcfa.") and hasattr(sys.modules[package], cls.__name__):
        return _Constructor(f"{package}:{cls.__name__}")
    return cls
