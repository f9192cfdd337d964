"""From format 3 to format 4, in which whatever is retired is stored under a kind of its own."""

from typing import Any

from skcfa._storage.format1 import State


def _name_solvers(value: Any) -> Any:
    if not (isinstance(value, dict) and "kind" in value):
        return value
    value = {name: _name_solvers(part) for name, part in value.items()}
    if value["kind"] == "coding" and not value.pop("scheduled", False):
        value["kind"] = "unscheduled coding"
    return value


def migrate(old: State) -> State:
    """Give format 1's solver its name, and the old features all that they read of the Model."""
    if "_model" not in old:
        return old
    model = _name_solvers(old["_model"])
    if model["features"]["kind"] == "pooled responses":
        read = {name: model[name] for name in ("layout", "units", "stack", "coding")}
        model["features"] |= read | {"codes_first": model["kind"] == "model"}
    return old | {"_model": model}
