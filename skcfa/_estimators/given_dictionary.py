"""Reading the ``dictionary`` parameter: an array, or a learner that may be frozen."""

import math

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone

from skcfa._features.protocol import Features
from skcfa._inputs.batch import Layout
from skcfa._runtime.arrays import read_filters
from skcfa._runtime.geometry import inner_shape, to_banks
from skcfa._runtime.types import Array


def is_fitted_learner(dictionary: object) -> bool:
    """Tell whether ``dictionary`` is an estimator that has been fitted."""
    return hasattr(dictionary, "components_")


def read_dictionary(
    dictionary: BaseEstimator | None,
    images: ArrayLike | None,
    layout: Layout,
    *,
    separate: bool,
    positive_filters: bool,
) -> tuple[Array | None, Features | None]:
    """Return the banks of filters in ``dictionary``, and its features if it is a learner.

    An unfitted learner is first fitted on ``images``, which are None in situ. The filters must suit
    ``layout``. ``separate`` says whether channels are coded separately, unless a learner does.
    """
    if dictionary is None:
        return None, None
    features = None
    image_shape = layout.image_shape
    if hasattr(dictionary, "fit"):
        if not is_fitted_learner(dictionary):
            if images is None:
                raise ValueError(
                    "dictionary is an unfitted learner, and there are no clean images to fit it "
                    "on. Fit it first, or leave dictionary=None to learn in situ."
                )
            dictionary = clone(dictionary).fit(images)
        separate = getattr(dictionary, "channels", "separate" if separate else "") == "separate"
        features = getattr(getattr(dictionary, "_model", None), "features", None)
        dictionary = dictionary.components_
    filters = read_filters(dictionary, "dictionary")
    if positive_filters and filters.min() < 0:
        raise ValueError("dictionary has negative entries, but positive_filters=True. Drop one.")
    shape = inner_shape(filters.shape[1:], layout.axes)
    lead = max(layout.axes, 2)  # The axes before the channels.
    same_axes = (len(shape) == 1) == (len(image_shape) == 1)
    if not same_axes or math.prod(shape[lead:]) != math.prod(image_shape[lead:]):
        raise ValueError(
            f"Filters of shape {filters.shape} do not suit images of shape {image_shape}: after "
            "their first axis they need the same axes and channels. Check image_shape."
        )
    return to_banks(filters, separate, layout.axes), features
