"""A Model as dictionaries, lists, numbers, arrays and the user's own sensing.

The names here are the stored format. A field is stored under its own name unless it is listed.
"""

from dataclasses import fields
from typing import Any

from skcfa._dictionary.coding import Coding
from skcfa._dictionary.penalty import SparseCodes
from skcfa._dictionary.stack import Stack
from skcfa._events.background import Background
from skcfa._events.model import EventModel
from skcfa._events.shapes import Habits
from skcfa._features.bank import Bank
from skcfa._features.brightness import Brightness
from skcfa._features.exceedance import Exceedance
from skcfa._features.network_codes import NetworkCodes
from skcfa._features.pyramid import Pyramid
from skcfa._features.whitening import Whitening
from skcfa._model.compressive import CompressiveModel
from skcfa._model.model import Layout, Model, Progress
from skcfa._priors.empirical import EmpiricalGaussian
from skcfa._priors.factor_model import FactorPrior
from skcfa._priors.network import NetworkPrior
from skcfa._priors.spectra import SpectralPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.candidates import Expectations
from skcfa._recovery.lasso import LassoRecovery
from skcfa._recovery.message_passing import Schedule
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._runtime.units import Units
from skcfa._supervised.decoder import Decoded, Decoder
from skcfa.sensing._camera import Camera

_CLASSES: dict[str, type] = {
    "model": Model,
    "compressive model": CompressiveModel,
    "event model": EventModel,
    "linear predictor": Background,
    "habits": Habits,
    "layout": Layout,
    "units": Units,
    "stack": Stack,
    "pyramid": Pyramid,
    "bank": Bank,
    "whitening": Whitening,
    "exceedance": Exceedance,
    "brightness": Brightness,
    "network codes": NetworkCodes,
    "progress": Progress,
    "coding": Coding,
    "camera": Camera,
    "lasso recovery": LassoRecovery,
    "denoiser recovery": DenoiserRecovery,
    "schedule": Schedule,
    "factors": FactorPrior,
    "network": NetworkPrior,
    "spectra": SpectralPrior,
    "error check": Expectations,
    "sparse codes": SparseCodes,
    "power law": Stationary,
    "gaussian": EmpiricalGaussian,
    "decoder": Decoder,
    "decoded": Decoded,
    "value range": ValueRange,
}
_KINDS = {cls: kind for kind, cls in _CLASSES.items()}
#: The field that a stored name stands for, in any class. Renaming a field takes only an entry here.
_FIELDS = {"relief": "noise_map", "checks": "expected"}
_STORED_NAMES = {name: stored for stored, name in _FIELDS.items()}


def _retired() -> dict[str, type]:
    """Import the engines of earlier releases, which only their stored models need."""
    from skcfa._storage.retired.names import RETIRED

    return RETIRED


def _kind_of(cls: type) -> str | None:
    if cls.__module__.startswith("skcfa._storage.retired"):
        return next(kind for kind, other in _retired().items() if other is cls)
    return _KINDS.get(cls)


def to_plain(value: Any) -> object:
    """Return a Model, or any part of one, as plain data. Fields with no repr, which hold
    factorisations and what belongs to one call, are left out."""
    if type(value) is tuple:
        return tuple(map(to_plain, value))
    if (kind := _kind_of(type(value))) is None:
        return value
    names = (field.name for field in fields(value) if field.repr)
    return {"kind": kind} | {_STORED_NAMES.get(n, n): to_plain(getattr(value, n)) for n in names}


def from_plain(value: object) -> object:
    """Undo ``to_plain``."""
    if type(value) is tuple:
        return tuple(map(from_plain, value))
    if not (isinstance(value, dict) and "kind" in value):
        return value
    parts = {str(_FIELDS.get(n, n)): from_plain(part) for n, part in value.items() if n != "kind"}
    return (_CLASSES.get(value["kind"]) or _retired()[value["kind"]])(**parts)
