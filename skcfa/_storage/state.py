"""An estimator's attributes as they are stored, with a format number."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version

from skcfa._storage.format1 import from_format1
from skcfa._storage.format5 import from_format5
from skcfa._storage.formats2to4 import from_format2, from_format3, from_format4
from skcfa._storage.schema import State, from_record, to_record

#: Entry i turns a state of format i + 1 into one of the next. Add one whenever the format changes.
_MIGRATIONS: list[Callable[[State], State]] = [
    from_format1,
    from_format2,
    from_format3,
    from_format4,
    from_format5,
]
FORMAT = len(_MIGRATIONS) + 1


@cache
def _versions() -> dict[str, str]:
    versions = {}
    for name in ("skcfa", "numpy", "scipy", "scikit-learn"):
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions


def dump_state(attributes: State) -> State:
    """Return what to store of an estimator's attributes."""
    plain = {name: to_record(v) if name == "_model" else v for name, v in attributes.items()}
    return {**plain, "_format": FORMAT, "_versions": dict(_versions())}


def load_state(state: State, owner: str) -> State:
    """Return the attributes that a state of any format up to today's stands for."""
    state = dict(state)
    stored = state.pop("_format")
    versions = state.pop("_versions", {})
    if stored > FORMAT:
        raise ValueError(
            f"This {owner} was stored in format {stored} by skcfa {versions.get('skcfa')}; this "
            f"release reads formats up to {FORMAT}. Upgrade skcfa."
        )
    for migrate in _MIGRATIONS[stored - 1 :]:
        state = migrate(state)
    return {name: from_record(v) if name == "_model" else v for name, v in state.items()}
