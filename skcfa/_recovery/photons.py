"""Recovery from photon counts, at the level of noise that each image's own counts imply.

A denoiser runs twice: the first image tells it where the noise is strong, and where weak.
"""

from dataclasses import replace

import numpy as np

from skcfa._recovery.checks import Checks
from skcfa._recovery.plug_and_play import DenoiserRecovery, suits_message_passing
from skcfa._recovery.poisson import check_counts, noise_map, variances
from skcfa._recovery.protocol import Recovery
from skcfa._runtime.geometry import blur
from skcfa._runtime.types import Array
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor


def _recover_one(
    recovery: Recovery, checks: Checks, counts: Array, data: Array, sensor: Sensor
) -> tuple[Array, Array]:
    check_counts(counts.min(), counts.max())
    level = float(
        np.sqrt(checks.photon_gain(recovery, counts, data, sensor) * variances(counts).mean())
    )
    recovery = recovery.with_noise(level) or recovery
    if isinstance(recovery, DenoiserRecovery) and not suits_message_passing(sensor):
        first = blur(recovery(data, sensor).images, 1.0)
        expected = counts + sensor.restore(sensor.forward(first) - data)
        recovery = replace(recovery, noise_map=noise_map(variances(expected), sensor))
    return replace(checks, noise=level).recover(recovery, data, sensor)


def recover_counts(
    recovery: Recovery, checks: Checks, counts: Array, data: Array, sensor: Sensor
) -> tuple[Array, Array]:
    """Return images and reports. ``counts`` are the readings at our scale, with any pedestal."""
    pairs = [
        _recover_one(recovery, checks, counts[i : i + 1], *one)
        for i, one in enumerate(each_image(data, sensor))
    ]
    return np.concatenate([x for x, _ in pairs]), np.concatenate([v for _, v in pairs])
