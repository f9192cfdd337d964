"""The base of all the estimators, whose pickles hold only plain data and public classes."""

import copyreg
import inspect

from sklearn.base import BaseEstimator

from skcfa._estimators.parameters import changed_names
from skcfa._runtime.pickling import public_constructor
from skcfa._storage.schema import State
from skcfa._storage.state import dump_state, load_state

_ROUTED = (
    "fit",
    "partial_fit",
    "transform",
    "predict",
    "predict_proba",
    "score",
    "inverse_transform",
)


class StoredEstimator(BaseEstimator):
    """An estimator that every later release can open."""

    #: The parameters as they were at the last ``fit`` or ``partial_fit``.
    _fitted_with: dict[str, object]

    def _changed(self) -> set[str]:
        """Return the names of the parameters that were changed after ``fit``."""
        return changed_names(self._fitted_with, vars(self))

    def __copy__(self) -> "StoredEstimator":
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __reduce__(self) -> tuple[object, ...]:
        constructor = public_constructor(type(self))
        if constructor is type(self):  # A user's subclass, whose ``__init__`` may need arguments.
            return copyreg.__newobj__, (constructor,), self.__getstate__()  # type: ignore[attr-defined]
        return constructor, (), self.__getstate__()

    def __getstate__(self) -> State:
        attributes = dict(vars(self))
        if request := attributes.pop("_metadata_request", None):
            attributes["_requests"] = {m: dict(getattr(request, m).requests) for m in _ROUTED}
        if "_fitted_with" in attributes:  # Only the values that differ need to be stored.
            attributes["_fitted_with"] = {name: self._fitted_with[name] for name in self._changed()}
        return dump_state(attributes)

    def __setstate__(self, state: State) -> None:
        attributes = load_state(state, type(self).__name__)
        # A parameter that is newer than the file has its default.
        signature = inspect.signature(type(self).__init__).parameters.values()
        self.__dict__.update({p.name: p.default for p in signature if p.default is not p.empty})
        requests = attributes.pop("_requests", None)
        self.__dict__.update(attributes)
        if "_model" in attributes or "transformer_" in attributes:
            self._fitted_with = self.get_params(deep=False) | attributes.get("_fitted_with", {})
        if requests:
            self._metadata_request = self.get_metadata_routing()
            for method, aliases in requests.items():
                for name, alias in aliases.items():
                    getattr(self._metadata_request, method).add_request(param=name, alias=alias)
