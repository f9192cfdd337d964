"""
Video and spectra from one snapshot
===================================

Six frames, each through its own mask, add up in one exposure. A spectrometer does the same with
bands, through one mask and a prism: give it a ``shift``.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import recover
from skcfa.plotting import plot_images
from skcfa.sensing import SnapshotSensing

photograph = load_sample_image("flower.jpg")[..., 0] / 255
video = np.dstack([photograph[100:196, 190 + t : 286 + t] for t in range(6)])
masks = np.random.RandomState(0).rand(*video.shape) < 0.5
snapshot = (masks * video).sum(axis=2)

frames = recover(snapshot, SnapshotSensing(masks))
plot_images({"frames": np.moveaxis(video, 2, 0), "recovered": np.moveaxis(frames, 2, 0)})
pyplot.show()
