"""From format 4 to format 5, in which ``transform`` may cut a recovery short."""

from skcfa._storage.format1 import State


def migrate(old: State) -> State:
    """Keep a fitted transformer's features those of whole recoveries, as its classifier expects."""
    return old | {"transform_max_iter": None} if "_model" in old and "csr" in old else old
