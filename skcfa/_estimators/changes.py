"""No parameter is ignored in silence: one that cannot take effect gets a warning."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import sparse

from skcfa._runtime.geometry import brief
from skcfa._runtime.warn import warn
from skcfa.exceptions import UnusedParameterWarning


def _same(old: object, new: object) -> bool:
    if old is new:
        return True
    if sparse.issparse(old) and sparse.issparse(new):
        left, right = sparse.csr_array(old), sparse.csr_array(new)
        return bool(left.shape == right.shape and not (left != right).nnz)
    kinds = (np.ndarray, np.generic, list, tuple, str, int, float)
    if isinstance(old, kinds) and isinstance(new, kinds):
        if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
            return np.array_equal(old, new)
        return repr(old) == repr(new) or np.array_equal(
            np.array(old, object), np.array(new, object)
        )
    return False


def changed(before: Mapping[str, object], now: Mapping[str, object]) -> set[str]:
    """Return the names of the parameters that have other values than they had."""
    return {name for name, value in before.items() if name in now and not _same(value, now[name])}


def warn_of_stale(names: Iterable[str]) -> None:
    """Warn, and do not raise: programs that were written for earlier releases must run."""
    if listed := ", ".join(sorted(names)):
        warn(
            f"{listed} changed after fit, and cannot take effect until fit is called again.",
            UnusedParameterWarning,
        )


def warn_of_unused(name: str, value: object, reason: str) -> None:
    """Warn of a parameter that the others leave no use for."""
    warn(f"{name}={brief(value)} has no effect, {reason}.", UnusedParameterWarning)
