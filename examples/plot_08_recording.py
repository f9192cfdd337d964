"""
A recording with several channels
=================================

Two leads see the same beats. A tuple of one length as ``filter_size`` makes the second axis
channels, so each filter spans both. The recording is simulated.
"""

import numpy as np
from matplotlib import pyplot
from scipy.signal import fftconvolve

from skcfa import CompressiveCFATransformer

rng, t = np.random.RandomState(0), np.linspace(-3, 3, 25)
beat = np.column_stack([(1 - 2 * t**2) * np.exp(-(t**2)), t * np.exp(-(t**2))])
onsets = (rng.rand(120, 256, 1) < 0.015) * rng.uniform(0.5, 1, (120, 256, 1))
windows = fftconvolve(onsets, beat[None], axes=1)[:, :256]

cfa = CompressiveCFATransformer(filter_size=(32,), csr=0.15, max_iter=50, random_state=0)
recovered = cfa.fit(windows[:100]).reconstruct(windows[100:])

_, panels = pyplot.subplots(2, figsize=(8, 3.5), sharex=True, layout="constrained")
for lead, axes in enumerate(panels):
    axes.plot(windows[100, :, lead], color="0.7", linewidth=4, label="recorded")
    axes.plot(recovered[0, :, lead], label="from 15%")
panels[0].legend()
pyplot.show()
