"""Format 6: what a fitted model is stored as.

A model is stored as nested records. A record is a dictionary with a ``"kind"`` and with exactly the
fields that ``SCHEMA`` lists for that kind. A field holds a number, a string, an array, a list or a
dictionary of those, another record, or a tuple of any of these. The one exception is a sensing,
which is stored as the matrix or the public object that the user knows.

The kinds and the stored names are the format, and changing them takes a migration. The classes and
their attributes are free to change: only this table must follow.
"""

from typing import Any, TypeAlias

from skcfa._dictionary.dictionary import Dictionary
from skcfa._events.background import Background
from skcfa._events.model import EventModel
from skcfa._events.shapes import EventStatistics
from skcfa._features.bank import Bank
from skcfa._features.brightness import Brightness
from skcfa._features.exceedance import Exceedance
from skcfa._features.grid_pooling import GridPooling
from skcfa._features.network_codes import NetworkCodes
from skcfa._features.pyramid import Pyramid
from skcfa._features.whitening import Whitening
from skcfa._fitting.model import CompressiveModel, Model
from skcfa._inputs.batch import Layout
from skcfa._noise.faults import Fault
from skcfa._noise.law import NoiseLaw
from skcfa._noise.posterior import PowerLawMixture
from skcfa._priors.background_level import WithBackground
from skcfa._priors.edges import WithEdges
from skcfa._priors.empirical import EmpiricalGaussian
from skcfa._priors.factor_model import FactorDenoiser
from skcfa._priors.layered_factors import LayeredFactors
from skcfa._priors.mixture import Mixture, RefinedGaussian
from skcfa._priors.mixture_denoiser import WithGaussian
from skcfa._priors.network import NetworkDenoiser
from skcfa._priors.spectra import SpectralDenoiser
from skcfa._priors.stationary import Stationary
from skcfa._recovery.plug_and_play import Prior
from skcfa._runtime.units import Units
from skcfa._supervised.decoder import Decoded, Decoder
from skcfa.sensing._base import Sensing
from skcfa.sensing._resolve import wrap_sensing

State: TypeAlias = dict[str, Any]


class Record:
    """The class that a kind of record is loaded as, and its fields.

    Each of ``same`` is stored under the name of its attribute. ``renamed`` maps the stored names of
    other fields to their attributes.
    """

    def __init__(self, cls: type, *same: str, **renamed: str) -> None:
        self.cls = cls
        self.attributes = {name: name for name in same} | renamed


_MODEL = "layout", "seed", "units", "dictionary", "alpha", "eta", "features", "events"
_GAUSSIAN = "average", "factors", "taper", "jitter"

SCHEMA = {
    # The models.
    "model": Record(Model, *_MODEL),
    "compressive model": Record(
        CompressiveModel,
        *_MODEL,
        "sensing",
        "in_situ",
        "complete",
        "prior",
        "inferred_range",
        "non_negative",
        "estimated_noise",
        "noise_law",
        "fault",
        "factors",
        "losses",
        "decoder",
        "retained",
        "n_chosen_on",
    ),
    "layout": Record(
        Layout,
        "image_shape",
        "dtype",
        "flat",
        "measured",
        "n_features",
        "feature_names",
        "axes",
        "column_names",
    ),
    "units": Record(Units, "scale", "offset", "gains"),
    "dictionary": Record(
        Dictionary, "filters", "pools", "positions", "used", "deep", "velocity", "history"
    ),
    # The detector.
    "noise law": Record(
        NoiseLaw, "level", "low", "is_exact", "brightness", "slope", "clips_below", blur="kind"
    ),
    "fault": Record(Fault, "indices", "offset"),
    # Priors.
    "prior": Record(
        Prior,
        "denoiser",
        "gaussian",
        "blend",
        "blend_is_limit",
        "needs_admm",
        "trained_in_solver",
        "error_limit",
        "clipped_limit",
    ),
    "network": Record(NetworkDenoiser, "weights", "upright", "name", "mirror"),
    "factors": Record(FactorDenoiser, "weights", "stride"),
    "spectra": Record(SpectralDenoiser),
    "power law": Record(Stationary),
    "power laws": Record(PowerLawMixture, "shape", "chances"),
    "gaussian": Record(EmpiricalGaussian, *_GAUSSIAN),
    "decoder": Record(Decoder, "patterns", "weights"),
    "decoded": Record(Decoded, "gaussian", "decoder", "share"),
    # Features.
    "pyramid": Record(
        Pyramid,
        "centre",
        "banks",
        "pools",
        "layers",
        "means",
        "gains",
        "sample",
        "others",
        "rescaling",
        "n_codes",
        "sparsity_power",
        spread="std",
        place="position_importance",
    ),
    "bank": Record(
        Bank,
        "layer",
        "scale",
        "source",
        "size",
        "grid",
        "filters",
        "floor",
        "dilated",
        "whitening",
        "dead_zone",
    ),
    "whitening": Record(Whitening, "axes", "gains", "rest"),
    "exceedance": Record(
        Exceedance, "source", "dilation", "n_filters", "inner", "filters", "gains", "thresholds"
    ),
    "brightness": Record(Brightness, "grid", "channels"),
    "network codes": Record(NetworkCodes, "grids", prior="denoiser"),
    # Events.
    "events": Record(
        EventModel,
        "background",
        "ceiling",
        "n_active",
        "statistics",
        "calibration",
        "retained",
        "noise_limit",
    ),
    "linear predictor": Record(Background, "kernel", "mixing", "bias", spread="std"),
    "event statistics": Record(
        EventStatistics, "variations", "residues", "floors", "noises", "surrounds"
    ),
    # What only earlier releases learned.
    "grid pooling": Record(GridPooling, "layout", "units", "dictionary", "coding"),
    "with background": Record(WithBackground, "denoiser", "level"),
    "with edges": Record(WithEdges, "denoiser"),
    "with gaussian": Record(WithGaussian, "denoiser", "gaussian", "weight"),
    "layered factors": Record(LayeredFactors, "weights", "strides"),
    "refined gaussian": Record(RefinedGaussian, *_GAUSSIAN, "mixture", "exemplars"),
    "mixture": Record(Mixture, "shares", "means", "loadings"),
}
_KINDS = {record.cls: kind for kind, record in SCHEMA.items()}


def to_record(value: Any) -> Any:
    """Return a model, or any part of one, as it is stored."""
    if isinstance(value, Sensing):
        return value.as_given()
    if type(value) is tuple:
        return tuple(map(to_record, value))
    kind = _KINDS.get(type(value))
    if kind is None:
        return value
    attributes = SCHEMA[kind].attributes.items()
    return {"kind": kind} | {name: to_record(getattr(value, own)) for name, own in attributes}


def from_record(value: Any) -> Any:
    """Undo ``to_record``."""
    if type(value) is tuple:
        return tuple(map(from_record, value))
    if not (isinstance(value, dict) and "kind" in value):
        return value
    record = SCHEMA[value["kind"]]
    parts = {own: from_record(value[name]) for name, own in record.attributes.items()}
    if parts.get("sensing") is not None:
        parts["sensing"] = wrap_sensing(parts["sensing"]).for_shape(parts["layout"].image_shape)
    return record.cls(**parts)
