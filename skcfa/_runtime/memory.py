"""Refusal of requests that cannot fit in memory."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_GIB = 2**30
_VARIABLE = "SKCFA_MEMORY_LIMIT"


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the limits of this process's control groups and all their parents, in v1 and v2."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for group in Path(path.lstrip("/"), name).parents:
                    with suppress(OSError, ValueError):
                        yield int((mount / group / name).read_text())


def memory_limit() -> float:
    """Return the most bytes that one request may take: half of what this process may use."""
    if setting := os.environ.get(_VARIABLE):
        with suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * _GIB
        raise ValueError(f"{_VARIABLE}={setting!r} is not a positive number of GiB, such as 8.")
    caps: list[int] = [psutil.virtual_memory().total, *cgroup_limits()]
    if sys.platform != "win32":
        import resource

        caps.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(cap for cap in caps if cap > 0) / 2


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise ``MemoryError`` if ``what`` is over the limit, before any of it is allocated."""
    limit = memory_limit()
    if n_bytes > limit:
        raise MemoryError(
            f"{what} would take {n_bytes / _GIB:,.2f} GiB, over the limit of {limit / _GIB:,.2f} "
            f"GiB. {remedy} To raise the limit, set the environment variable {_VARIABLE} (in GiB)."
        )
