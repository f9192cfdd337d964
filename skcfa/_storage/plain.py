"""A Model as dictionaries, lists, numbers, arrays and the user's own sensing.

The names here, and those of each class's fields, are the stored format.
"""

from dataclasses import fields
from typing import Any

from skcfa._model.bank import Bank
from skcfa._model.checks import Checks
from skcfa._model.coding import Coding
from skcfa._model.compressive import CompressiveModel
from skcfa._model.denoising import DenoiserRecovery
from skcfa._model.lasso import LassoRecovery
from skcfa._model.model import Layout, Model, Progress
from skcfa._model.pyramid import Pyramid
from skcfa._model.stack import Stack
from skcfa._priors.decoder import Decoded, Decoder
from skcfa._priors.empirical import EmpiricalGaussian
from skcfa._priors.factors import FactorPrior
from skcfa._priors.network import NetworkPrior
from skcfa._priors.sparse_codes import SparseCodes
from skcfa._priors.spectra import SpectralPrior
from skcfa._priors.stationary import Stationary
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.units import Units
from skcfa._storage.retired.names import RETIRED
from skcfa.sensing._camera import Camera

_CLASSES: dict[str, type] = {
    "model": Model,
    "compressive model": CompressiveModel,
    "layout": Layout,
    "units": Units,
    "stack": Stack,
    "pyramid": Pyramid,
    "bank": Bank,
    "progress": Progress,
    "coding": Coding,
    "camera": Camera,
    "lasso recovery": LassoRecovery,
    "denoiser recovery": DenoiserRecovery,
    "factors": FactorPrior,
    "network": NetworkPrior,
    "spectra": SpectralPrior,
    "error check": Checks,
    "sparse codes": SparseCodes,
    "power law": Stationary,
    "gaussian": EmpiricalGaussian,
    "decoder": Decoder,
    "decoded": Decoded,
    "value range": ValueRange,
    **RETIRED,
}
_KINDS = {cls: kind for kind, cls in _CLASSES.items()}


def to_plain(value: Any) -> object:
    """Return a Model, or any part of one, as plain data. Its factorisations are left out."""
    if type(value) is tuple:
        return tuple(map(to_plain, value))
    if type(value) not in _KINDS:
        return value
    names = (field.name for field in fields(value) if field.name != "memo")
    return {"kind": _KINDS[type(value)], **{name: to_plain(getattr(value, name)) for name in names}}


def from_plain(value: object) -> object:
    """Undo ``to_plain``."""
    if type(value) is tuple:
        return tuple(map(from_plain, value))
    if not (isinstance(value, dict) and "kind" in value):
        return value
    parts = {name: from_plain(part) for name, part in value.items() if name != "kind"}
    return _CLASSES[value["kind"]](**parts)
