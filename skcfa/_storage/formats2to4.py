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
    """Tell the factor model of one layer from that of several, which can no longer be trained."""
    if not old.get("_model", {}).get("factors"):
        return old
    model = old["_model"]
    recovery = model["recovery"]
    denoiser = recovery["prior"]
    if denoiser["kind"] == "factors":
        is_layered = len(denoiser["strides"]) > 1
        denoiser = denoiser | {"kind": "layered factors"} if is_layered else _first_layer(denoiser)
    changes = {
        "recovery": recovery | {"prior": denoiser},
        "factors": _first_layer(model["factors"]),
        "losses": model["progress"]["history"],
    }
    return old | {"_model": model | changes}


def from_format4(old: State) -> State:
    """Keep whole recoveries in ``transform``, as a classifier that was stored beside it expects."""
    return old | {"transform_max_iter": None} if "_model" in old and "csr" in old else old
