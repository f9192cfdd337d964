"""From format 1, in which the fit was a set of loose attributes, to format 2."""

import math
from typing import Any, TypeAlias

import numpy as np

from skcfa._runtime.geometry import to_banks
from skcfa._runtime.types import Array

State: TypeAlias = dict[str, Any]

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


def _iterations(network: dict[str, Array]) -> dict[str, Array]:
    """Drop the entries that padded each bank's filters to a multiple of 16."""
    banks, count = network["analysis"].shape[1:3]
    real = (np.arange(banks)[:, None] * 16 * math.ceil(count / 16) + np.arange(count)).ravel()
    iterations = {"background" if name == "pull" else name: v for name, v in network.items()}
    iterations |= {name: network[name][:, real] for name in ("threshold", "activity")}
    return iterations | {"gate": network["gate"][:, real][:, :, real]}


def _recovery(old: State, filters: Array, coding: State) -> State:
    if (prior := old["_prior"]) is None:
        return {"kind": "lasso recovery", "filters": filters, "coding": coding}
    recovery = {
        "kind": "adaptive recovery",
        "filters": filters,
        "coding": coding,
        "gaussian": _gaussian(old["_statistics"]),
        "bounds": {"kind": "value range", "low": prior["low"], "high": prior["high"]},
        "background": {
            "kind": "background",
            "level": prior["background"],
            "weight": prior["pull"],
            "softness": prior["softness"],
            "blur": prior["spread"],
        },
        "noise": {
            "kind": "gaussian noise",
            "variance": prior["variance"],
            "dual_bound": prior["noise_bound"],
        },
        "gaussian_weight": prior["gaussian"],
        "mean_weight": prior["trust"],
        "reweighting": prior["neighbours"],
        "blend": prior["blend"],
        "image_step": prior["freedom"],
        "max_iter": prior["horizon"],
        "tol_factor": prior["slack"],
    }
    if old["_network"] is None:
        return recovery
    return {
        "kind": "unrolled recovery",
        "base": recovery,
        "iterations": _iterations(old["_network"]),
    }


def migrate(old: State) -> State:
    """Gather a transformer's fitted attributes into a Model. A classifier has none of its own."""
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
            "shading": old["_shading"],
            "velocity": old["_velocity"],
            "history": old["objective_history_"],
        },
        "coding": coding,
        "seed": old["_seed"],
    }
    if "sensing_" in old:
        # A Model gives its recovery the filters and the settings in force before every use.
        filters, eta = model["stack"]["filters"][0], _eta(old["eta_"])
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
            "recovery": _recovery(old, filters, {**coding, "eta": eta}),
            "eta": eta,
            "value_range": old["value_range_"],
            "noise": old["noise_"],
            "in_situ": old["learn_from_"] == "measurements",
            "emphasis": old["_emphasis"],
            "retained": old["_kept"],
            "n_chosen_on": old.get("_n_chosen_on", 0),
        }
    return {name: value for name, value in old.items() if name not in _FITTED} | {"_model": model}
