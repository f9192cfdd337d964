"""Reading the ``dictionary`` parameter: an array, or a learner that may be frozen."""

from typing import Any

from skcfa._geometry import planar_shape
from skcfa._inputs import read_filters
from skcfa._typing import Array


def is_learner(dictionary: Any) -> bool:
    """Tell an estimator from an array."""
    return hasattr(dictionary, "fit")


def fitted_learner(dictionary: Any) -> bool:
    """Tell whether it is an estimator that has filters."""
    return hasattr(dictionary, "components_")


def read_dictionary(
    dictionary: Any, image_shape: tuple[int, ...], separate: bool
) -> tuple[Array, bool]:
    """Return the filters, and whether their channels are separate, as a learner's own may be."""
    if is_learner(dictionary):
        if not fitted_learner(dictionary):
            raise ValueError(
                "dictionary is an unfitted learner, and there are no clean images to fit it on. "
                "Fit it first, or leave dictionary=None to learn in situ."
            )
        separate, dictionary = getattr(dictionary, "_separate", separate), dictionary.components_
    filters = read_filters(dictionary, "dictionary")
    same_axes = (filters.ndim == 2) == (len(image_shape) == 1)
    if not same_axes or planar_shape(filters.shape[1:])[0] != planar_shape(image_shape)[0]:
        raise ValueError(
            f"Filters of shape {filters.shape} do not suit images of shape {image_shape}: after "
            "their first axis they need the same axes and channels. Check image_shape."
        )
    return filters, separate
