"""From format 2 to format 5, in three small steps."""

from skcfa._storage.schema import State


def from_format2(old: State) -> State:
    """Name the features, which had no record of their own."""
    if "_model" not in old:
        return old
    return old | {"_model": old["_model"] | {"features": {"kind": "pooled responses"}}}


def _first_layer(factors: State) -> State:
    weights = {name: values for name, values in factors["weights"].items() if name.endswith("0")}
    return {"kind": "factors", "weights": weights, "stride": factors["strides"][0]}


def from_format3(old: State) -> State:
    """Give their own kinds to coding at a constant η, and to a factor model of several layers."""
    if "_model" not in old:
        return old
    model = dict(old["_model"])
    if not model["coding"].get("scheduled"):
        model["coding"] = model["coding"] | {"kind": "unscheduled coding"}
    if model.get("factors"):
        denoiser = model["recovery"]["prior"]
        if denoiser["kind"] == "factors" and len(denoiser["strides"]) > 1:
            denoiser = denoiser | {"kind": "layered factors"}
        elif denoiser["kind"] == "factors":
            denoiser = _first_layer(denoiser)
        model["recovery"] = model["recovery"] | {"prior": denoiser}
        model["factors"] = _first_layer(model["factors"])  # Only one layer can be trained further.
        model["losses"] = model["progress"]["history"]
    return old | {"_model": model}


def from_format4(old: State) -> State:
    """Mark a model of events as having no statistics, and keep whole recoveries in ``transform``.

    A classifier that was stored beside a transformer was fitted to features of whole recoveries.
    """
    if "_model" not in old:
        return old
    if old["_model"]["kind"] == "event model":
        return old | {"_model": old["_model"] | {"kind": "merging event model"}}
    return old | {"transform_max_iter": None} if "csr" in old else old
