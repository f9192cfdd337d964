"""From format 1, in which the fit was a set of loose attributes, to format 2."""

from typing import Any

import numpy as np

from skcfa._runtime.geometry import to_banks
from skcfa._storage.schema import State

_FITTED = """
    n_features_in_ feature_names_in_ image_shape_ scale_ alpha_ eta_ components_ objective_history_
    n_iter_ projected_components_ sensing_ learn_from_ noise_ value_range_ _flat _any_size _separate
    _dtype _seed _shading _velocity _pools _maps _used _sensing_name _csr _token _statistics
    _network _fitted_on_measurements _kept _emphasis _n_chosen_on _prior
""".split()  # noqa: SIM905


def _eta(eta: Any) -> float | tuple[float, float] | None:
    if isinstance(eta, str):
        return None
    return (float(eta[0]), float(eta[1])) if np.ndim(eta) else float(eta)


def _stack(old: State) -> State:
    deep = "_pools" in old
    first, *upper = old["components_"] if deep else [old["components_"]]
    filters = [to_banks(first, old["_separate"])]
    for layer in upper:
        split = layer.reshape(*layer.shape[:3], len(filters[0]), -1)
        filters.append(np.ascontiguousarray(split.transpose(3, 0, 4, 1, 2)))
    layers = {name: old[f"_{name}"] for name in ("pools", "maps", "used") if deep}
    return {"kind": "stack", "filters": filters, "deep": deep, **layers}


def _gaussian(statistics: State | None) -> State:
    if statistics is None:
        return {"kind": "stationary gaussian"}
    mixture = {key: statistics[key] for key in ("shares", "means", "loadings") if key in statistics}
    return {
        "kind": "empirical gaussian",
        "average": statistics["mean"],
        "factors": statistics["factors"],
        "taper": statistics["reach"],
        "jitter": statistics["jitter"],
        "mixture": {"kind": "mixture", **mixture} if mixture else None,
        "exemplars": statistics.get("exemplars"),
    }


def _recovery(old: State, eta: object) -> State:
    """Describe the recovery by what later formats keep of it."""
    if old["_prior"] is None:
        return {"kind": "lasso recovery", "coding": {"kind": "coding", "eta": eta}}
    background = {"level": old["_prior"]["background"], "weight": old["_prior"]["pull"]}
    gaussian = _gaussian(old["_statistics"])
    return {
        "kind": "adaptive recovery",
        "gaussian": gaussian,
        "background": background,
        "blend": old["_prior"]["blend"],
        "mean_weight": old["_prior"]["trust"],
    }


def from_format1(old: State) -> State:
    """Gather a transformer's fitted attributes into one record. A classifier has none."""
    if "components_" not in old:
        return old
    penalty = {"kind": "sparse codes", "alpha": old["alpha_"]}
    coding = {"kind": "coding", "penalty": penalty, "eta": _eta(old["eta"])}
    model: State = {
        "kind": "model",
        "layout": {
            "kind": "layout",
            "image_shape": old["image_shape_"],
            "dtype": old["_dtype"],
            "flat": old["_flat"],
            "measured": old.get("_fitted_on_measurements", False),
            "n_features": old.get("n_features_in_"),
            "feature_names": old.get("feature_names_in_"),
        },
        "units": {"kind": "units", "scale": old["scale_"]},
        "stack": _stack(old),
        "progress": {
            "kind": "progress",
            "velocity": old["_velocity"],
            "history": old["objective_history_"],
        },
        "coding": coding,
        "seed": old["_seed"],
    }
    if "sensing_" in old:
        eta = _eta(old["eta_"])
        model |= {
            "kind": "compressive model",
            "camera": {
                "kind": "camera",
                "sensing": old["sensing_"],
                "image_shape": old["image_shape_"],
                "name": old["_sensing_name"],
                "csr": old["_csr"],
                "seed": old["_seed"],
            },
            "recovery": _recovery(old, eta),
            "eta": eta,
            "value_range": old["value_range_"],
            "noise": old["noise_"],
            "in_situ": old["learn_from_"] == "measurements",
            "retained": old["_kept"],
            "n_chosen_on": old.get("_n_chosen_on", 0),
        }
    return {name: value for name, value in old.items() if name not in _FITTED} | {"_model": model}
