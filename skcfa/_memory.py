"""Refusal of requests that cannot fit in memory."""

import os
import sys
from contextlib import suppress
from pathlib import Path

_GIB = 2**30
_VARIABLE = "SKCFA_MEMORY_LIMIT"


def memory_limit() -> float:
    """Return the most bytes that one request may take: half of what this process may use."""
    if setting := os.environ.get(_VARIABLE):
        with suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * _GIB
        raise ValueError(f"{_VARIABLE}={setting!r} is not a positive number of GiB, such as 8.")
    caps = []
    if sys.platform != "win32":
        import resource

        caps.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        caps.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                caps.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min((cap for cap in caps if cap > 0), default=16 * _GIB) / 2


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise ``MemoryError`` if ``what`` is over the limit, before any of it is allocated."""
    limit = memory_limit()
    if n_bytes > limit:
        raise MemoryError(
            f"{what} would take {n_bytes / _GIB:,.2f} GiB, over the limit of {limit / _GIB:,.2f} "
            f"GiB. {remedy} To raise the limit, set the environment variable {_VARIABLE} (in GiB)."
        )
