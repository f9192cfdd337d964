"""The one function that reads X."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skcfa._inputs.axes import warn_of_misread_axes
from skcfa._inputs.batch import Batch, Layout
from skcfa._inputs.containers import refuse_empty, unpack
from skcfa._inputs.frames import column_names, feature_names, in_order
from skcfa._inputs.measurements import read_measurements
from skcfa._inputs.shapes import image_shapes
from skcfa._runtime.geometry import inner_shape, planar_shape
from skcfa._runtime.types import ImageShape
from skcfa.sensing._base import Sensing
from skcfa.sensing._mask import MaskSensing
from skcfa.sensing._resolve import SensingLike, as_per_image_sensing


def read_batch(
    X: ArrayLike,
    *,
    owner: str | None = None,
    measured: bool = False,
    image_shape: ImageShape | None = None,
    axes: int = 0,
    sensing: Sensing | None = None,
    sensing_per_image: SensingLike | None = None,
    fitted: Layout | None = None,
    gaps: bool = False,
    hint: str = "",
) -> Batch:
    """Check a batch of images or of measurements.

    Parameters
    ----------
    X : array-like
        The user's data, in any container that the manual lists.
    owner : str, optional
        The name of the estimator or function, for error messages. Without it, errors about
        measurements suit a function, which has no ``input`` parameter to advise on.
    measured : bool
        Whether X holds measurements.
    image_shape : tuple of int, optional
        The shape that the user stated. Without it, the images may differ in height and width.
    axes : int
        The number of axes in ``filter_size`` if that is 1 or 3, and otherwise 0.
    sensing : Sensing, optional
        The sensing that all the images share. Measurements need this or ``sensing_per_image``.
    sensing_per_image : array-like, optional
        The ``sensing`` argument of an estimator's method, unchecked.
    fitted : Layout, optional
        The layout of the X of ``fit``, which this X must agree with.
    gaps : bool
        Whether NaN is allowed in images, as a mark for missing values.
    hint : str
        A sentence to end an error about the images' shape with.
    """
    axes = fitted.axes if fitted else axes
    per_image = None
    if measured:
        if sensing_per_image is not None:
            n_rows = X.shape[0] if sparse.issparse(X) else len(X)  # type: ignore[arg-type,union-attr]
            sensing = per_image = as_per_image_sensing(sensing_per_image, n_rows)
        assert sensing is not None
        shape = image_shape or (fitted.image_shape if fitted else sensing.implied_shape())
        shape = inner_shape(shape, axes)
        _check_channels(shape, fitted)
        sensings = (
            per_image.for_shapes([shape]).members if per_image else [sensing.for_shape(shape)]
        )
        rows, single = read_measurements(X, sensings, owner)
        batch = replace(Batch.of(rows, [shape]), measured=True, single=single)
        n_features = max(one.shape[0] for one in sensings)
    else:
        X = in_order(X, fitted.column_names if fitted else None)
        source, given_shapes = unpack(X, gaps)
        stated = image_shape or (None if fitted else _shape_fixed_by(sensing, given_shapes))
        if stated:
            expected: ImageShape | None = inner_shape(stated, axes)
        else:
            expected = _shape_of_fit(fitted, source, given_shapes) if fitted else None
        shapes, flat = image_shapes(
            refuse_empty(source, given_shapes),
            given_shapes,
            expected,
            any_size=stated is None,
            axes=axes,
            sensing=sensing,
            owner=owner,
            hint=hint,
        )
        _check_channels(shapes[0], fitted)
        batch = replace(Batch.of(source, shapes, gaps=gaps), flat=flat)
        if not (stated or fitted):
            warn_of_misread_axes(X, batch, axes)
        if sensing_per_image is not None:
            per_image = as_per_image_sensing(sensing_per_image, len(batch))
        n_features = None if batch.ragged else math.prod(shapes[0])
    return replace(
        batch,
        sensing=per_image and per_image.for_shapes(batch.shapes),
        layout=fitted or _layout_of(X, batch, n_features, axes),
    )


def _shape_fixed_by(sensing: Sensing | None, given_shapes: list[ImageShape]) -> ImageShape | None:
    """Return the images' shape, if the sensing settles it."""
    if isinstance(sensing, MaskSensing):
        rows_are_flat = given_shapes == [(sensing.mask.size,)]
        return sensing.image_shape if rows_are_flat and sensing.mask.ndim > 1 else None
    return sensing.image_shape if sensing and sensing.fixes_shape else None


def _shape_of_fit(fitted: Layout, source: Any, given_shapes: list[ImageShape]) -> ImageShape:
    """Return the shape of the images of ``fit``. Signals in a list may have another length."""
    any_length = isinstance(source, list) or fitted.n_features is None
    if any_length and len(fitted.image_shape) == len(given_shapes[0]) == 1:
        return given_shapes[0]
    return fitted.image_shape


def _check_channels(image_shape: ImageShape, fitted: Layout | None) -> None:
    """Refuse images that differ from those of ``fit`` in more than their height and width."""
    if fitted is None:
        return
    same_axes = (len(image_shape) == 1) == (len(fitted.image_shape) == 1)
    same_frames = fitted.axes < 3 or image_shape[2] == fitted.image_shape[2]
    same_channels = planar_shape(image_shape)[0] == planar_shape(fitted.image_shape)[0]
    if not (same_axes and same_frames and same_channels):
        raise ValueError(
            f"Images of shape {image_shape} differ in their axes or channels from those of "
            f"fit, {fitted.image_shape}. Only the height and the width may change."
        )


def _layout_of(X: ArrayLike, batch: Batch, n_features: int | None, axes: int) -> Layout:
    """Record how the X of ``fit`` was held, so that later calls can be checked against it."""
    shape = batch.typical_shape
    # A filter_size of one axis on colour pictures means a square, not a recording.
    is_picture = axes == 1 and len(shape) == 3 and shape[0] > 1
    return Layout(
        shape,
        np.dtype(batch.dtype).name,
        flat=batch.flat,
        measured=batch.measured,
        n_features=n_features,
        feature_names=feature_names(X),
        column_names=column_names(X),
        axes=0 if is_picture else axes,
    )
