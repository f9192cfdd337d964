"""From format 2 to format 3, in which the searched sparse prior and the features are retired."""

from typing import Any

from skcfa._storage.format1 import State

# Fields that only learning, or only the retired solver, ever set.
_DROPPED = {"progress": "shading", "coding": "rough", "sparse codes": "reweighting"}


def _trim(value: Any) -> Any:
    if not (isinstance(value, dict) and "kind" in value):
        return value
    return {name: _trim(v) for name, v in value.items() if name != _DROPPED.get(value["kind"])}


def migrate(old: State) -> State:
    """Name the Model's features, and hand its choice of filters to the sparse prior."""
    if "_model" not in old:
        return old
    model = _trim(old["_model"]) | {"features": {"kind": "pooled responses"}}
    choice = {
        "emphasis": model.pop("emphasis", 1.0),
        "first_layer_only": model.pop("recovers_with_first", False),
    }
    recovery = model.get("recovery", {})
    if (sparse := recovery.get("base", recovery)).get("kind") == "adaptive recovery":
        sparse |= choice
    return old | {"_model": model}
