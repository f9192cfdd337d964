"""Plug-and-play ADMM as format 2 ran it: at an estimated level of noise, with nothing held out."""

from typing import NamedTuple

import numpy as np

from skcfa._priors.protocols import Channels, DenoiserPrior
from skcfa._priors.value_range import ValueRange
from skcfa._runtime.geometry import image_deviation
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import coherence, flat_gain
from skcfa.sensing._sensor import Projection, Sensor

# Through a sensing with few rows, the dual strengthens the prior: the data then need more weight.
_LEAST_RATE = 0.3


class _Schedule(NamedTuple):
    iterations: int
    averaged: int
    first: float  # σ, over the image's standard deviation.
    last: float
    fading: float
    momentum: float


_SCHEDULES: dict[Channels, _Schedule] = {
    "colours": _Schedule(24, 6, 0.7, 0.05, 0.75, 0.4),
    "frames": _Schedule(24, 6, 0.7, 0.07, 0.9, 0.5),
    "bands": _Schedule(100, 12, 0.7, 0.15, 0.95, 0.3),  # Few of their components cost any time.
}
# Where no fine detail is measured, a small σ would leave edges soft and ringing, as they are found.
_COARSE = _Schedule(24, 16, 0.5, 0.4, 1.0, 0.0)


def annealed_admm(
    prior: DenoiserPrior,
    bounds: ValueRange,
    data: Array,
    sensor: Sensor,
    start: Array,
    noise: Array,
    channels: Channels,
    noise_map: float | Array = 1.0,
    coarse: bool = False,
) -> Array:
    """Return the images.

    ``noise`` is each one's deviation, and ``noise_map`` scales σ by pixel. ``coarse`` is for exact
    measurements that hold no fine detail.
    """
    deviation, rate = image_deviation(start), float(coherence(sensor).rate.mean())
    # The noise as the image's broad shapes feel it, which a blur gathers from many pixels.
    least = noise[..., None, None] / flat_gain(sensor)
    image = previous = start
    project = Projection(sensor, data)
    iterations, averaged, first, last, fading, momentum = (
        _COARSE if coarse else _SCHEDULES[channels]
    )
    dual, total = np.zeros_like(start), np.zeros_like(start)
    for done, share in enumerate(np.geomspace(first, last, iterations, dtype=np.float32)):
        level = np.maximum(share * deviation, least)
        shift = max(rate, _LEAST_RATE) * (noise / level[..., 0, 0]) ** 2
        noisy = dual + project(image + momentum * (image - previous) - dual, shift)
        previous = image
        image = bounds.project(prior.denoiser(noisy, done, channels)(noisy, noise_map * level))
        dual = fading * (noisy - image)
        if done >= iterations - averaged:
            total += image / averaged
    return bounds.project(sensor.project(total, data, 10 * shift))
