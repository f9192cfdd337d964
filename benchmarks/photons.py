"""Photon counts: ``noise="poisson"`` beside the Gaussian level that does best on each image."""

from itertools import product

import numpy as np
from common import Table, arguments
from scipy.signal.windows import gaussian

from skcfa import recover
from skcfa.metrics import psnr
from skcfa.sensing import ConvolutionSensing, MaskSensing

SIDE = 128
data, options = arguments(__doc__, count=2)
scenes = {
    "photographs": [x[64:192, 64:192] for x in data.photographs("set11")[: options.count]],
    "brains, on black": data.raw("brain")["images"][: options.count, ::2, ::2] / 255,
}
rng, table, bell = np.random.RandomState(0), Table("photons"), np.outer(*[gaussian(7, 1)] * 2)
sensings = {
    "half of the pixels": MaskSensing(rng.rand(SIDE, SIDE) < 0.5),
    "blur": ConvolutionSensing(bell / bell.sum(), np.ones((SIDE, SIDE), bool)),
}
for (kind, images), (name, sensing) in product(scenes.items(), sensings.items()):
    for photons in (1, 20):
        scores = []
        for image in images:
            gain = np.mean(sensing @ image.ravel()) / photons
            y = gain * rng.poisson(np.maximum(sensing @ image.ravel(), 0) / gain)
            levels = gain * np.sqrt(photons) * np.array([0.7, 1, 1.4])
            found = [
                recover(y, sensing, noise=n, value_range=(0, np.inf)) for n in ["poisson", *levels]
            ]
            ours, *others = psnr([image] * len(found), found, average=False)
            scores.append((ours, max(others)))
        ours, best = np.mean(scores, axis=0)
        table.add(
            {
                "scenes": kind,
                "sensing": name,
                "mean count": photons,
                "poisson": ours,
                "best Gaussian": best,
            }
        )
