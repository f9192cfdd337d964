"""From format 4 to format 5, with short recoveries for features and local thresholds for events."""

from skcfa._storage.format1 import State


def migrate(old: State) -> State:
    """Keep a fitted model's features as a classifier that was stored with it expects them."""
    if "_model" not in old:
        return old
    if old["_model"]["kind"] == "event model":
        return old | {"_model": old["_model"] | {"kind": "merging event model"}}
    return old | {"transform_max_iter": None} if "csr" in old else old
