"""A Model as dictionaries, lists, numbers, arrays and the user's own sensing.

The names here, and those of each class's fields, are the stored format.
"""

from dataclasses import fields
from typing import Any

from skcfa._model.adaptive import AdaptiveRecovery, Sharpened
from skcfa._model.checks import Checks
from skcfa._model.coding import Coding
from skcfa._model.compressive import CompressiveModel
from skcfa._model.lasso import LassoRecovery
from skcfa._model.model import Layout, Model, Progress
from skcfa._model.network import NetworkRecovery
from skcfa._model.rescaled import Typical
from skcfa._model.screen import Expectation
from skcfa._model.stack import Stack
from skcfa._model.unrolled import UnrolledRecovery
from skcfa._noise.gaussian import GaussianNoise
from skcfa._noise.proportional import ProportionalNoise
from skcfa._priors.background import Background
from skcfa._priors.decoder import Decoded, Decoder
from skcfa._priors.empirical import EmpiricalGaussian
from skcfa._priors.mixture import Mixture
from skcfa._priors.network import NetworkPrior
from skcfa._priors.sparse_codes import SparseCodes
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.units import Units
from skcfa.sensing._camera import Camera

_CLASSES: dict[str, type] = {
    "model": Model,
    "compressive model": CompressiveModel,
    "layout": Layout,
    "units": Units,
    "stack": Stack,
    "progress": Progress,
    "coding": Coding,
    "camera": Camera,
    "lasso recovery": LassoRecovery,
    "adaptive recovery": AdaptiveRecovery,
    "unrolled recovery": UnrolledRecovery,
    "network recovery": NetworkRecovery,
    "network": NetworkPrior,
    "checks": Checks,
    "expectation": Expectation,
    "typical": Typical,
    "sparse codes": SparseCodes,
    "stationary gaussian": Sharpened,
    "empirical gaussian": EmpiricalGaussian,
    "decoder": Decoder,
    "decoded gaussian": Decoded,
    "mixture": Mixture,
    "background": Background,
    "value range": ValueRange,
    "gaussian noise": GaussianNoise,
    "proportional noise": ProportionalNoise,
}
_KINDS = {cls: kind for kind, cls in _CLASSES.items()}


def to_plain(value: Any) -> object:
    """Return a Model, or any part of one, as plain data. Its factorisations are left out."""
    if type(value) not in _KINDS:
        return value
    names = (field.name for field in fields(value) if field.name != "memo")
    return {"kind": _KINDS[type(value)], **{name: to_plain(getattr(value, name)) for name in names}}


def from_plain(value: object) -> object:
    """Undo ``to_plain``."""
    if not (isinstance(value, dict) and "kind" in value):
        return value
    parts = {name: from_plain(part) for name, part in value.items() if name != "kind"}
    return _CLASSES[value["kind"]](**parts)
