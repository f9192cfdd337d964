"""Reading X, once, for a fit or against one."""

import math

import numpy as np
from numpy.typing import ArrayLike

from skcfa._estimators.misreading import warn_of_misreading
from skcfa._events.model import EventModel
from skcfa._model.batches import Dataset
from skcfa._model.compressive import CompressiveModel
from skcfa._model.model import Layout, Model
from skcfa._runtime.frames import column_names, in_order
from skcfa._runtime.geometry import inner_shape, planar_shape
from skcfa._runtime.inputs import count_samples, read_images, read_source
from skcfa._runtime.measurements import Form, read_measurements
from skcfa._runtime.types import ImageShape
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning
from skcfa.sensing._dispatch import Sensing, form_of, infer_image_shape
from skcfa.sensing._mask import MaskSensing
from skcfa.sensing._resolve import read_per_image

MEASUREMENTS_HINT = 'If X holds measurements rather than images, set input="measurements".'


def layout_of(X: ArrayLike, dataset: Dataset, image_shape: ImageShape, axes: int) -> Layout:
    """Note the shapes and names of the X of ``fit``."""
    samples, columns = dataset.samples, np.array(getattr(X, "columns", [0]), object)
    names = column_names(X)
    paired = dataset.measured and np.iscomplexobj(X[0] if isinstance(X, list) else X)
    return Layout(
        image_shape,
        np.dtype(samples.dtype).name,
        flat=samples.flat and not dataset.measured,
        measured=dataset.measured,
        n_features=None if samples.ragged else math.prod(samples.shapes[0]) // (1 + paired),
        feature_names=None if names or not all(isinstance(c, str) for c in columns) else columns,
        column_names=names,
        axes=0 if axes == 1 and len(image_shape) == 3 and image_shape[0] > 1 else axes,
    )


def read_training_images(
    X: ArrayLike,
    shape: ImageShape | None,
    axes: int,
    owner: str,
    hint: str = "",
    shared: Sensing | None = None,
    per_image: Sensing | None = None,
    gaps: bool = False,
) -> Dataset:
    """Check the images of ``fit``."""
    X = in_order(X, None)
    shape = shape or getattr(shared, "image_shape", None)
    if not shape and isinstance(shared, MaskSensing) and shared.mask.ndim > 1:
        shape = shared.mask.shape if read_source(X)[1] == [(shared.mask.size,)] else None
    stated = shape
    shape = shape and inner_shape(shape, axes)
    samples = read_images(
        X, shape, owner, resize=shape is None, hint=hint, sensing=shared, axes=axes, gaps=gaps
    )
    if stated is None:
        warn_of_misreading(X, samples, axes)
    return Dataset(samples, samples.shapes, read_per_image(per_image, len(samples)))


def read_training_measurements(
    X: ArrayLike,
    shape: ImageShape | None,
    axes: int,
    owner: str,
    csr: float,
    shared: Sensing | None,
    per_image: Sensing | None,
) -> Dataset:
    """Check the measurements of ``fit``, whose sensing may be still to draw at ``csr``."""
    sensings = None if per_image is None else read_per_image(per_image, count_samples(X))
    known = sensings[0] if sensings else shared
    shape = inner_shape(shape or infer_image_shape(known), axes)
    drawn = max(round(csr * math.prod(shape)), 1)
    forms = [Form(drawn)] if known is None else [form_of(s, shape) for s in sensings or [known]]
    return Dataset(read_measurements(X, forms, owner), [shape], sensings, measured=True)


def _shape_for(model: Model, image_shape: ImageShape | None) -> ImageShape:
    layout = model.layout
    return inner_shape(image_shape, layout.axes) if image_shape else layout.image_shape


def _check_channels(model: Model, image_shape: ImageShape) -> None:
    fitted = model.layout.image_shape
    same_axes = (len(image_shape) == 1) == (len(fitted) == 1)
    same_axes &= model.layout.axes < 3 or image_shape[2] == fitted[2]
    if not same_axes or planar_shape(image_shape)[0] != planar_shape(fitted)[0]:
        raise ValueError(
            f"Images of shape {image_shape} differ in their axes or channels from those of "
            f"fit, {fitted}. Only the height and the width may change."
        )


def _check_units(ratio: float) -> None:
    if ratio > 20 or 0 < ratio < 1 / 50:
        warn(
            f"X is about {ratio:.3g} times the size of the data seen in fit, so the fitted "
            "penalties and range do not suit it. Give both in the same units.",
            InputWarning,
        )


def read_new_images(
    model: Model, X: ArrayLike, image_shape: ImageShape | None, owner: str, hint: str
) -> Dataset:
    """Check images against a fit."""
    X, gaps = in_order(X, model.layout.column_names), isinstance(model, EventModel)
    resize, shape = image_shape is None, _shape_for(model, image_shape)
    if resize and len(shape) == 1:
        source, shapes = read_source(X, gaps)
        if (isinstance(source, list) or model.layout.n_features is None) and len(shapes[0]) == 1:
            shape = shapes[0]  # Series may have any length, though these all have one.
    axes = model.layout.axes
    samples = read_images(X, shape, owner, resize=resize, hint=hint, axes=axes, gaps=gaps)
    _check_channels(model, samples.shapes[0])
    if not getattr(model, "expected", None):
        ends = np.array(
            [samples.low - np.min(model.units.offset), samples.high - np.max(model.units.offset)]
        )
        if gaps:  # Events depend on no level, and a stretch without any may be very quiet.
            ends = np.minimum(np.abs(ends), samples.high - samples.low).clip(model.units.scale)
        _check_units(float(np.abs(ends).max()) / model.units.scale)
    return Dataset(samples, samples.shapes)


def read_new_measurements(
    model: CompressiveModel,
    X: ArrayLike,
    image_shape: ImageShape | None,
    per_image: Sensing | None,
    owner: str,
) -> Dataset:
    """Check measurements against a fit."""
    shape, camera = _shape_for(model, image_shape), model.camera
    _check_channels(model, shape)
    sensings = None if per_image is None else read_per_image(per_image, count_samples(X))
    samples = read_measurements(X, camera.forms(shape, sensings), owner)
    if not sensings and not model.expected:
        data, _ = camera.observe(
            camera.normalize(samples.rows(slice(8)), model.units, shape), shape
        )
        _check_units(2 * float(np.sqrt(np.mean(data.astype(np.float64) ** 2))))
    return Dataset(samples, [shape], sensings, measured=True)
