"""From format 3 to format 4, in which whatever is retired is stored under a kind of its own."""

from typing import Any

from skcfa._storage.format1 import State

_NAMES = ("fewest_iterations", "averaged", "damping", "start_blur", "most_level")
#: What message passing ran with from a guided start, by the kind of recovery.
_GUIDED = {
    "denoiser recovery": (16, 10, 0.85, 0.7, 1.3),
    "network recovery": (24, 14, 0.7, 0.7, 1.3),
}


def _schedule(*values: float | None) -> State:
    probing = {"probe_every": 2, "slope_power": 0.0}
    return {"kind": "schedule", **dict(zip(_NAMES, values, strict=True)), **probing}


def _first_layer(factors: State) -> State:
    weights = {name: values for name, values in factors["weights"].items() if name.endswith("0")}
    return {"kind": "factors", "weights": weights, "stride": factors["strides"][0]}


def _name_solvers(value: Any) -> Any:
    if not (isinstance(value, dict) and "kind" in value):
        return value
    value = {name: _name_solvers(part) for name, part in value.items()}
    if value["kind"] == "coding" and not value.pop("scheduled", False):
        value["kind"] = "unscheduled coding"
    if guided := _GUIDED.get(value["kind"]):
        value["schedules"] = _schedule(12, 6, 0.85, None, 2.0), _schedule(*guided)
    if value["kind"] == "factors":
        return value | {"kind": "layered factors"} if value["strides"][1:] else _first_layer(value)
    return value


def migrate(old: State) -> State:
    """Give the retired solvers and priors their names, and the old features what they read."""
    if "_model" not in old:
        return old
    model = _name_solvers(old["_model"])
    if (model.get("factors") or {}).get("strides"):  # Only one layer can be trained on.
        model["factors"] = _first_layer(model["factors"])
    if model.get("factors"):
        model["losses"] = model["progress"]["history"]
    if model["features"]["kind"] == "pooled responses":
        read = {name: model[name] for name in ("layout", "units", "stack", "coding")}
        model["features"] |= read | {"codes_first": model["kind"] == "model"}
    return old | {"_model": model}
