"""
The nuclei in a micrograph
==========================

One filter learns what a nucleus looks like, with no labels. scikit-image's ``blob_log`` is told to
look for blobs, and is given the setting that does best on this very image.

The image is a crop from BBBC039, of the Broad Bioimage Benchmark Collection (CC0). The true
centres come from its outlines of the nuclei.
"""

from importlib.resources import files
from itertools import product

import numpy as np
from matplotlib import pyplot
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from skimage.feature import blob_log

from skcfa import ConvDictionaryLearner
from skcfa.plotting import plot_events

with np.load(files("skcfa.datasets") / "nuclei_crop.npz") as stored:
    image, centres = stored["image"] / stored["image"].max(), stored["centres"]


def f1_score(found):
    """A nucleus is found if a mark of its own lies within six pixels of its centre."""
    near = cdist(centres, found) <= 6
    return 2 * near[linear_sum_assignment(near, True)].sum() / (len(centres) + len(found))


# An event lies wholly within its image, so a margin lets those at the rim be found.
size = 21
padded = np.pad(image, size // 2, "reflect")
learner = ConvDictionaryLearner(1, size, fit_background=True, positive=True, random_state=0)
events = learner.fit([padded]).find_events([padded])
print(f"F1 of skcfa: {f1_score(np.column_stack([events['row'], events['column']])):.2f}")

settings = product((3, 4, 5, 6), (0.02, 0.04, 0.08, 0.12))
best = max(f1_score(blob_log(image, s, 2 * s, 3, threshold)[:, :2]) for s, threshold in settings)
print(f"F1 of blob_log, at its best: {best:.2f}")
plot_events(padded, events, learner)
pyplot.show()
