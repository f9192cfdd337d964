"""Photon counts: ``noise="poisson"`` beside the Gaussian level that does best on each image."""

import numpy as np
from common import Table, arguments
from scipy.signal.windows import gaussian

from skcfa import recover
from skcfa.metrics import psnr
from skcfa.sensing import ConvolutionSensing, MaskSensing

SIDE = 128
data, options = arguments(__doc__, images="set11", count=6)
photographs = [x for x in data.photographs(options.images) if min(x.shape) >= SIDE][: options.count]
images = [x[(len(x) - SIDE) // 2 :, (len(x.T) - SIDE) // 2 :][:SIDE, :SIDE] for x in photographs]
rng, table, bell = np.random.RandomState(0), Table("photons"), np.outer(*[gaussian(7, 1)] * 2)
sensings = {
    "half of the pixels": MaskSensing(rng.rand(SIDE, SIDE) < 0.5),
    "blur": ConvolutionSensing(bell / bell.sum(), np.ones((SIDE, SIDE), bool)),
}
for name, sensing in sensings.items():
    for photons in (1, 5, 20):
        scores = []
        for image in images:
            gain = np.mean(sensing @ image.ravel()) / photons
            y = gain * rng.poisson(np.maximum(sensing @ image.ravel(), 0) / gain)
            levels = gain * np.sqrt(photons) * np.array([0.7, 0.85, 1, 1.2, 1.5])
            found = [recover(y, sensing, noise=n, value_range=(0, np.inf)) for n in ["poisson", *levels]]
            ours, *others = psnr([image] * len(found), found, average=False)
            scores.append((ours, max(others)))
        ours, best = np.mean(scores, axis=0)
        table.add({"sensing": name, "mean count": photons, "poisson": ours, "best Gaussian": best})
