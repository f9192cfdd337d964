"""A blur lets in light from past the frame. A real scene has some there, and a simulated one none.

Each image gets the border with which a smooth scene explains its readings more cheaply.
"""

from collections.abc import Callable

import numpy as np

from skcfa._recovery.residuals import innovation
from skcfa._runtime.geometry import planar_shape, row_dot, to_planar, to_rows
from skcfa._runtime.types import Array, ImageShape
from skcfa.sensing._camera import Camera
from skcfa.sensing._coherence import flat_gain
from skcfa.sensing._sensor import without_mean

#: Given a camera, rows of its readings and their images' shape: planar arrays, and reports.
Recover = Callable[[Camera, Array, ImageShape], tuple[Array, Array]]
_RIDGE, _STEPS = 0.01, 15
_TIE = 0.995  # A wider scene has more freedom, even where it needs none.


def _goes_on(narrow: Camera, wide: Camera, rows: Array) -> Array:
    rows, costs = rows / (np.abs(rows).max(axis=1, keepdims=True) + 1e-300), []
    problems = [camera.observe(rows, camera.image_shape) for camera in (narrow, wide)]
    variance = _RIDGE * (flat_gain(problems[0][1]) * problems[0][1].gain) ** 2
    for data, sensor in problems:
        varied = without_mean(data * np.float32(np.sqrt(variance)), sensor)
        dual = innovation(varied, sensor, float(variance / sensor.gain**2), _STEPS)
        costs.append(row_dot(varied, dual)[:, 0])
    return np.asarray(costs[1] < _TIE * costs[0])


def within_frame(
    recover: Recover, camera: Camera, rows: Array, image_shape: ImageShape
) -> tuple[Array, Array]:
    """Recover each scene as far as it goes, and return what lies in the frame."""
    wider = camera.wider()
    if wider is None or not (some := _goes_on(camera, wider[0], rows)).any():
        return recover(camera, rows, image_shape)
    wide, window = wider
    found, reports = recover(wide, rows[some], wide.image_shape)
    scenes = to_rows(found.reshape(-1, *found.shape[-3:])).reshape(-1, *wide.sensing.image_shape)  # type: ignore[union-attr]
    framed = to_planar(scenes[(slice(None), *window)], planar_shape(image_shape))
    framed = framed.reshape(*found.shape[:-3], *framed.shape[1:])
    if some.all():
        return framed, reports
    rest, others = recover(camera, rows[~some], image_shape)
    order = np.argsort(np.argsort(~some, kind="stable"))
    return np.concatenate([framed, rest])[order], np.concatenate([reports, others])[order]
