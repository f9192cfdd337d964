"""
Classifying textures
====================

Small tiles from four regions of scikit-learn's two photographs are told apart by their features.
With ``windows=1`` these do not depend on where in a tile things are. The classifier learns from the
left of each region, and is tested on the right.
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from skcfa import ConvDictionaryLearner
from skcfa.plotting import plot_images

china, flower = load_sample_images().images
regions = {
    "temple": china[150:290, 90:260],
    "trees": china[330:420, 380:630],
    "petals": flower[140:320, 220:400],
    "leaves": flower[20:400, 470:630],
}


def tiles(side):
    halves = (np.array_split(region, 2, axis=1)[side] for region in regions.values())
    cuts = [extract_patches_2d(half, (24, 24), max_patches=60, random_state=0) for half in halves]
    return np.concatenate(cuts)


labels, test = np.repeat(list(regions), 60), tiles(1)
pipe = make_pipeline(ConvDictionaryLearner(windows=1, random_state=0), SVC(C=10))
predicted = pipe.fit(tiles(0), labels).predict(test)
print(f"{np.mean(predicted == labels):.0%} of new tiles are named correctly")
plot_images({f"taken for {name}": test[predicted == name][::5] for name in regions})
pyplot.show()
