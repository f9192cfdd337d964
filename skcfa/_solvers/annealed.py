"""Plug-and-play ADMM with a falling noise level, for any sensing. An iteration is::

    x = argmin ‖y - A x‖² / noise² + ‖x - z + w‖² / σ²;    z = D(x + w, σ);    w = w + x - z

At first σ is large, and D fills in what was not measured in broad strokes. The dual w fades a
little and z has momentum: both make it converge sooner.
"""

import numpy as np

from skcfa._priors.protocols import DenoiserPrior, PixelPrior
from skcfa._runtime.geometry import image_deviation
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import coherence
from skcfa.sensing._sensor import Sensor

_ITERATIONS = 24
_AVERAGED = 6
_FIRST, _LAST = 0.7, 0.1  # σ, over the image's standard deviation.
_FADING = 0.7
_MOMENTUM = 0.3
# Through a sensing with few rows, the dual strengthens the prior: the data then need more weight.
_LEAST_RIDGE = 0.3


def annealed_admm(
    prior: DenoiserPrior,
    bounds: PixelPrior,
    data: Array,
    sensor: Sensor,
    start: Array,
    noise: Array,
) -> Array:
    """Return the images. ``noise`` is a deviation for each."""
    deviation, rate = image_deviation(start), float(coherence(sensor).rate.mean())
    image = previous = start
    dual, total = np.zeros_like(start), np.zeros_like(start)
    for done, share in enumerate(np.geomspace(_FIRST, _LAST, _ITERATIONS, dtype=np.float32)):
        level = np.maximum(share * deviation, noise[..., None, None])
        shift = max(rate, _LEAST_RIDGE) * (noise / level[..., 0, 0]) ** 2
        noisy = dual + sensor.project(image + _MOMENTUM * (image - previous) - dual, data, shift)
        previous, image = image, bounds.project(prior.denoiser(noisy, done)(noisy, level))
        dual = _FADING * (noisy - image)
        if done >= _ITERATIONS - _AVERAGED:
            total += image / _AVERAGED
    return bounds.project(sensor.project(total, data, 10 * shift))
