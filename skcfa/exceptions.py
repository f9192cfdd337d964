"""The classes of skcfa's warnings, by which they can be filtered."""

__all__ = ["InputWarning", "RecoveryWarning", "UnusedParameterWarning"]


class InputWarning(UserWarning):
    """The data or the sensing may not be what was meant: in other units, or held another way."""


class RecoveryWarning(UserWarning):
    """Some recovered images, or their codes, are in doubt, or needed measurements left out."""


class UnusedParameterWarning(UserWarning):
    """A parameter cannot take effect: beside the others, on these data, or until a new fit."""
