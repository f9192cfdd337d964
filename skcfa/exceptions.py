"""The classes of skcfa's warnings, by which they can be filtered."""

__all__ = ["InputWarning", "RecoveryWarning", "UnusedParameterWarning"]


class InputWarning(UserWarning):
    """The data or the sensing may not be what you meant: in other units, or in another layout."""


class RecoveryWarning(UserWarning):
    """Some recovered images or their codes may be wrong, or some measurements were left out."""


class UnusedParameterWarning(UserWarning):
    """A parameter has no effect, given the other parameters or these data."""
