"""Reading the ``dictionary`` parameter: an array, or a learner that may be frozen."""

import math

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone

from skcfa._features.protocol import Features
from skcfa._model.model import Layout
from skcfa._model.options import Options
from skcfa._runtime.geometry import inner_shape, to_banks
from skcfa._runtime.inputs import read_filters
from skcfa._runtime.types import Array


def is_fitted_learner(dictionary: object) -> bool:
    """Tell whether it is an estimator that has filters."""
    return hasattr(dictionary, "components_")


def read_dictionary(
    dictionary: BaseEstimator | None,
    images: ArrayLike | None,
    layout: Layout,
    options: Options,
) -> tuple[Array | None, Features | None]:
    """Return banks of filters, and a learner's features. It is fitted on ``images`` if need be."""
    if dictionary is None:
        return None, None
    features = None
    image_shape, separate = layout.image_shape, options.architecture.separate_channels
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
    if options.positive_filters and filters.min() < 0:
        raise ValueError("dictionary has negative entries, but positive_filters=True. Drop one.")
    shape, lead = inner_shape(filters.shape[1:], layout.axes), max(layout.axes, 2)
    same_axes = (len(shape) == 1) == (len(image_shape) == 1)
    if not same_axes or math.prod(shape[lead:]) != math.prod(image_shape[lead:]):
        raise ValueError(
            f"Filters of shape {filters.shape} do not suit images of shape {image_shape}: after "
            "their first axis they need the same axes and channels. Check image_shape."
        )
    return to_banks(filters, separate, layout.axes), features
