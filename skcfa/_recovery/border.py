"""A blur lets in light from past the frame. A real scene has some there, and a simulated one none.

Each image gets the border with which a smooth scene explains its readings more cheaply. Where that
is close, as under a psf that is a pixel off, both are recovered, and held-out readings decide.
"""

from collections.abc import Callable

import numpy as np

from skcfa._recovery.report import blank_reports
from skcfa._recovery.residuals import innovation
from skcfa._runtime.geometry import planar_shape, row_dot, to_planar, to_rows
from skcfa._runtime.types import Array, ImageShape
from skcfa.sensing._camera import Camera
from skcfa.sensing._coherence import flat_gain
from skcfa.sensing._sensor import without_mean

#: Given a camera, rows of its readings and their images' shape: planar arrays, and reports.
Recover = Callable[[Camera, Array, ImageShape], tuple[Array, Array]]
_RIDGE, _STEPS = 0.01, 15
# Ratios of the costs, wide over narrow. A wider scene has more freedom, even where it needs none.
_TIE, _DOUBT = 0.995, 3.0
_LEAD = 4.0  # dB by which it must then predict better.


def _cost_ratios(narrow: Camera, wide: Camera, rows: Array) -> Array:
    rows, costs = rows / (np.abs(rows).max(axis=1, keepdims=True) + 1e-300), []
    problems = [camera.observe(rows, camera.image_shape) for camera in (narrow, wide)]
    variance = _RIDGE * (flat_gain(problems[0][1]) * problems[0][1].gain) ** 2
    for data, sensor in problems:
        varied = without_mean(data * np.float32(np.sqrt(variance)), sensor)
        dual = innovation(varied, sensor, float(variance / sensor.gain**2), _STEPS)
        costs.append(row_dot(varied, dual)[:, 0])
    return np.asarray((costs[1] + 1e-30) / (costs[0] + 1e-30))


def within_frame(
    recover: Recover, camera: Camera, rows: Array, image_shape: ImageShape
) -> tuple[Array, Array]:
    """Recover each scene as far as it goes, and return what lies in the frame."""
    wider = camera.wider()
    if wider is None or (ratios := _cost_ratios(camera, wider[0], rows)).min() >= _DOUBT:
        return recover(camera, rows, image_shape)
    some, rest = ratios < _DOUBT, ratios >= _TIE
    wide, window = wider
    found, reports = recover(wide, rows[some], wide.image_shape)
    scenes = to_rows(found.reshape(-1, *found.shape[-3:])).reshape(-1, *wide.sensing.image_shape)  # type: ignore[union-attr]
    framed = to_planar(scenes[(slice(None), *window)], planar_shape(image_shape))
    framed = framed.reshape(*found.shape[:-3], *framed.shape[1:])
    images, all_reports = (
        np.empty_like(framed, shape=(len(rows), *framed.shape[1:]), order="C"),
        blank_reports(len(rows)),
    )
    if rest.any():
        images[rest], all_reports[rest] = recover(camera, rows[rest], image_shape)
    wins = ~rest[some] | (reports["snr"] > all_reports["snr"][some] + _LEAD)
    won = np.flatnonzero(some)[wins]
    images[won], all_reports[won] = framed[wins], reports[wins]
    return images, all_reports
