"""An estimator's attributes as they are stored, with a format number."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version

from skcfa._storage import format1, format2, format3, format4
from skcfa._storage.format1 import State
from skcfa._storage.plain import from_plain, to_plain

#: Entry i turns a state of format i + 1 into one of the next. Add one whenever the format changes.
_MIGRATIONS: list[Callable[[State], State]] = [
    format1.migrate,
    format2.migrate,
    format3.migrate,
    format4.migrate,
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
    plain = {name: to_plain(value) for name, value in attributes.items()}
    return {**plain, "_format": FORMAT, "_versions": dict(_versions())}


def load_state(state: State, owner: str) -> State:
    """Return the attributes that a state of any format up to today's stands for."""
    state = dict(state)
    stored, versions = state.pop("_format"), state.pop("_versions", {})
    if stored > FORMAT:
        raise ValueError(
            f"This {owner} was stored in format {stored} by skcfa {versions.get('skcfa')}; this "
            f"release reads formats up to {FORMAT}. Upgrade skcfa."
        )
    for migrate in _MIGRATIONS[stored - 1 :]:
        state = migrate(state)
    return {name: from_plain(v) if name == "_model" else v for name, v in state.items()}
