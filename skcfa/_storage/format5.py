"""From format 5 to format 6, which stores only what was learned, and no solver or setting."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from skcfa._dictionary.clean_step import choose_eta
from skcfa._events.local import FAINTEST
from skcfa._events.shapes import SIGNIFICANT, EventStatistics, norms
from skcfa._fitting.model import NEUTRAL_ETA
from skcfa._priors.network import untrained_denoiser
from skcfa._runtime.geometry import planar_shape
from skcfa._storage.schema import State, from_record, to_record
from skcfa.sensing._mask import MaskSensing
from skcfa.sensing._resolve import wrap_sensing

#: The fields that earlier formats lacked, and their values there.
_MISSING: dict[str, State] = {
    "layout": {"axes": 0, "column_names": None},
    "units": {"offset": 0.0, "gains": 1.0},
    "stack": {"pools": [], "maps": [], "used": (0,), "deep": False},
    "network": {"upright": False, "name": "network", "mirror": False},
    "decoded": {"share": 1.0},
    "pyramid": {
        "sample": None,
        "others": (),
        "rescaling": 1.0,
        "n_codes": 0,
        "sparsity_power": 1.0,
        "place": math.inf,
    },
    "bank": {"floor": 1.0, "dilated": False, "whitening": None, "dead_zone": 0.0},
    "empirical gaussian": {"mixture": None, "exemplars": None},
}
_RENAMED = {
    "habits": "event statistics",
    "stationary gaussian": "power law",
    "empirical gaussian": "refined gaussian",
    "decoded gaussian": "decoded",
}
#: The parameters that took effect when they were changed after ``fit``.
_ADJUSTABLE = {"alpha", "eta", "sparsity", "positive", "max_iter", "tol", "features", "input"}
_ADJUSTABLE |= {"sensing", "noise", "value_range", "transform_max_iter"}
_ADJUSTABLE |= {"batch_size", "memory", "n_jobs", "verbose"}
#: Formats 1 and 2 did not note the usual error, over an image's standard deviation.
_UNKNOWN_ERROR_LIMIT = 0.8
#: Format 1 coded at a constant η, on a padded image. Today's solver comes closest to its first few
#: iterations with this many times the usual constant.
_UNSCHEDULED_ETA = 3.0
#: With this many measurements, a stored Gaussian and the untrained denoiser count equally. The
#: Gaussian's weight falls with the cube of their number, and is dropped once it is negligible.
_EVEN_MEASUREMENTS = 30
_LEAST_WEIGHT = 0.1
#: Behind a mask the old recovery was mostly the Gaussian's, and a stored classifier relies on that.
_WEIGHT_IN_MASKS = 0.9
#: A signal's error is often overestimated, and the Gaussian's smooth estimate would then take over.
_MOST_BLEND_IN_SIGNALS = 0.7
#: Message passing relies on averages over many pixels. On smaller images than this, it falls short
#: of the old recovery by up to 3 dB, where ADMM does not.
_FEWEST_VALUES = 100


def from_format5(old: State) -> State:
    """Sort a state into today's parameters and, if it is fitted, today's model."""
    state = _parameters(old)
    if "_model" in state:
        state["_model"] = _model(_complete(state["_model"]), state)
    return state


def _parameters(old: State) -> State:
    """Drop ``solver``, and undo any change after ``fit`` that the stored model was ignoring.

    Such a change got a warning, and would now be an error.
    """
    state = dict(old)
    is_classifier = "transformer_" in state
    changed = state.pop("_fitted_with", {})
    if is_classifier:
        state |= {name: value for name, value in changed.items() if name != "transformer"}
        nested = {"input": state.pop("_input")} if "_input" in state else state["_nested"]
        passed_on = _ADJUSTABLE - {"features"}
        state["_nested"] = {name: value for name, value in nested.items() if name in passed_on}
        if state["transformer"] is not None:
            ignored = nested.keys() - passed_on - {"solver"}
            vars(state["transformer"]).update({name: nested[name] for name in ignored})
        return state

    ignored = changed.keys() - _ADJUSTABLE
    if "sensing" in changed and str(state["sensing"]).startswith("learned"):
        ignored.add("sensing")
    state |= {name: changed[name] for name in ignored}
    if "_model" in state:  # These two decide whether the stored sensing still applies.
        state["_fitted_with"] = {
            name: changed[name] for name in changed.keys() & {"sensing", "noise"}
        }
        if state["_model"].get("recovery", {}).get("kind") == "lasso recovery":
            state["_fitted_with"].pop("noise", None)
    if state.pop("solver", "admm") == "unrolled":
        state["prior"] = "learned"
    return state


def _complete(value: Any) -> Any:
    """Give every record the fields that its format lacked, and its present kind."""
    if type(value) is tuple:
        return tuple(map(_complete, value))
    if not (isinstance(value, dict) and "kind" in value):
        return value
    kind = value["kind"]
    record = _MISSING.get(kind, {}) | {name: _complete(part) for name, part in value.items()}
    return record | {"kind": _RENAMED.get(kind, kind)}


def _model(old: State, parameters: State) -> State:
    stack = old["stack"]
    progress = old["progress"]
    dictionary = {
        "kind": "dictionary",
        **{name: stack[name] for name in ("filters", "pools", "used", "deep")},
        "positions": stack["maps"],
        "velocity": progress["velocity"],
        "history": progress["history"],
    }
    model = {
        "kind": "model",
        **{name: old[name] for name in ("layout", "seed", "units", "features")},
        "dictionary": dictionary,
        "alpha": old["coding"]["penalty"]["alpha"],
        "eta": None,
        "events": None,
    }
    if old["kind"] == "model" and old["coding"]["kind"] == "unscheduled coding":
        layers = from_record(dictionary).for_solver(planar_shape(old["layout"]["image_shape"])[0])
        model["eta"] = _UNSCHEDULED_ETA * choose_eta(layers, model["alpha"])
    if old["features"]["kind"] == "pooled responses":
        model["features"] = {
            "kind": "grid pooling",
            **{name: model[name] for name in ("layout", "units", "dictionary")},
            "coding": _coding(model, parameters) if old["kind"] == "model" else None,
        }
    if "n_active" in old:
        model["events"] = {
            "kind": "events",
            **{
                name: old[name]
                for name in ("background", "ceiling", "n_active", "calibration", "retained")
            },
            "statistics": old.get("habits"),
            "noise_limit": math.inf,
        }
        if old["kind"] == "merging event model" and old.get("habits") is None:
            model |= _with_floors(model)
    return model | _compressive(old, parameters) if "camera" in old else model


def _with_floors(model: State) -> State:
    """Return the ``alpha`` and the events of a model of format 4, which had a single threshold.

    That threshold did not follow the local noise, so it becomes each filter's least amplitude.
    """
    events = model["events"]
    filters = model["dictionary"]["filters"][0][0, : events["n_active"]]
    if not len(filters):
        return {}
    gains = norms(from_record(events["background"]).filter(filters)).ravel()
    statistics = replace(
        EventStatistics.unknown(filters),
        floors=max(model["alpha"], SIGNIFICANT) / gains,
        residues=np.zeros(len(filters)),
        noises=np.full(len(filters), FAINTEST),
    )
    return {
        "alpha": min(model["alpha"], SIGNIFICANT),
        "events": events | {"statistics": to_record(statistics), "noise_limit": 1.0},
    }


def _eta(parameters: State) -> Any:
    eta = parameters["eta"]
    if isinstance(eta, str):
        return None
    return (float(eta[0]), float(eta[1])) if np.ndim(eta) else float(eta)


def _coding(model: State, parameters: State) -> State:
    """Return the settings with which a learner of format 1 or 2 coded an image for its features."""
    is_automatic = isinstance(parameters["alpha"], str)
    return {
        "alpha": model["alpha"] if is_automatic else float(parameters["alpha"]),
        "alpha_is_floor": not is_automatic,
        "eta": _eta(parameters) or model["eta"],
        **{name: parameters[name] for name in ("positive", "sparsity", "max_iter", "tol")},
    }


def _compressive(old: State, parameters: State) -> State:
    """Return the fields that a compressive model adds."""
    recovery = old["recovery"].get("base", old["recovery"])  # The unrolled solver wrapped another.
    complete = old.get("complete", False)
    is_lasso = recovery["kind"] == "lasso recovery"
    range_was_inferred = isinstance(parameters["value_range"], str) and not (is_lasso or complete)
    fields = {
        "kind": "compressive model",
        "sensing": old["camera"]["sensing"],
        "complete": complete,
        "prior": None if is_lasso else _prior(recovery, old),
        "inferred_range": old["value_range"] if range_was_inferred else None,
        "estimated_noise": old["noise"] if isinstance(parameters["noise"], str) else 0.0,
        "non_negative": False,
        "noise_law": None,
        "fault": {"kind": "fault", "indices": (), "offset": False},
        "factors": old.get("factors"),
        "losses": old.get("losses", np.zeros(0)),
        "decoder": old.get("decoder"),
        **{name: old[name] for name in ("in_situ", "retained", "n_chosen_on")},
    }
    if is_lasso:
        return fields | {"eta": recovery["coding"]["eta"] or old["eta"]}
    if recovery["kind"] != "denoiser recovery":
        # Here alpha and eta did not weigh the prior, so their values must leave it as it is.
        return fields | {"eta": _eta(parameters) or NEUTRAL_ETA}
    alpha = recovery.get("neutral_alpha") or old["coding"]["penalty"]["alpha"]
    return fields | {"eta": NEUTRAL_ETA, "alpha": alpha}


def _prior(recovery: State, old: State) -> State:
    """Return the prior of any recovery but the paper's."""
    gaussian = recovery.get("gaussian")
    limits = old.get("checks") or {}
    schedules = recovery.get("schedules")
    prior = {
        "kind": "prior",
        "denoiser": recovery.get("prior"),
        "gaussian": None if gaussian == {"kind": "power law"} else gaussian,
        "blend": recovery.get("blend", 0.0),
        "blend_is_limit": False,
        "needs_admm": False,
        "trained_in_solver": bool(schedules and schedules[0]["probe_every"] == 1),
        "error_limit": limits.get("limit", _UNKNOWN_ERROR_LIMIT),
        "clipped_limit": limits.get("most_clipped", math.inf),
    }
    return prior if prior["denoiser"] else prior | _adaptive_prior(recovery, old)


def _adaptive_prior(recovery: State, old: State) -> State:
    """Return a denoiser and a blend for the recovery of formats 1 and 2, which had no denoiser.

    It is the untrained denoiser, with the Gaussian and the background level that were learned.
    """
    image_shape = old["layout"]["image_shape"]
    denoiser = to_record(untrained_denoiser(planar_shape(image_shape)))
    is_signal = denoiser["kind"] == "spectra"
    if is_signal:
        denoiser = {"kind": "with edges", "denoiser": denoiser}
    gaussian = recovery["gaussian"].get("gaussian", recovery["gaussian"])  # A decoder wraps it.
    sensing = old["camera"]["sensing"]
    if gaussian["kind"] == "refined gaussian" and sensing is not None:
        n_measurements = wrap_sensing(sensing).for_shape(image_shape).n_values
        weight = 1 / (1 + (n_measurements / _EVEN_MEASUREMENTS) ** 3)
        if isinstance(sensing, MaskSensing):
            weight = max(weight, _WEIGHT_IN_MASKS)
        if weight > _LEAST_WEIGHT:
            denoiser = {
                "kind": "with gaussian",
                "denoiser": denoiser,
                "gaussian": gaussian,
                "weight": weight,
            }
    if recovery["background"]["weight"]:
        level = float(recovery["background"]["level"])
        denoiser = {"kind": "with background", "denoiser": denoiser, "level": level}
    # A mixture's estimate serves best as a start. Other estimates are also blended into the result,
    # as far as the old fit found them useful: in its own result, or as the mean of its prior.
    blend = 1 - (1 - recovery["blend"]) ** 2 * (1 - recovery["mean_weight"])
    if is_signal:
        blend = min(blend, _MOST_BLEND_IN_SIGNALS)
    return {
        "denoiser": denoiser,
        "blend": 0.0 if gaussian.get("mixture") else blend,
        "blend_is_limit": True,
        "needs_admm": math.prod(image_shape) < _FEWEST_VALUES,
    }
