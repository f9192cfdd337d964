"""
Classifying signals
===================

Series of unequal length each hold a rising chirp, a falling one or a steady tone, somewhere in
noise. They go in as a list, and need no scaler. The series are simulated.
"""

import numpy as np
from matplotlib import pyplot
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline

from skcfa import ConvDictionaryLearner

rng, names = np.random.RandomState(0), np.array(["falling", "steady", "rising"])
kinds, series = np.arange(240) % 3, []
for kind in kinds:
    length = rng.randint(200, 400)
    time = (np.arange(length) - rng.uniform(60, length - 60)) / 40
    phase = 14 * time + 4 * (kind - 1) * time**2 + 7 * rng.rand()
    series.append(np.cos(phase) * np.exp(-(time**4) / 2) + 0.2 * rng.randn(length))

pipe = make_pipeline(ConvDictionaryLearner(random_state=0), RidgeClassifierCV())
predicted = pipe.fit(series[:120], names[kinds[:120]]).predict(series[120:])
print(f"{np.mean(predicted == names[kinds[120:]]):.0%} of new series are named correctly")

_, panels = pyplot.subplots(3, figsize=(8, 4), sharex=True, layout="constrained")
for axes, values, kind, guess in zip(panels, series[120:], kinds[120:], predicted, strict=False):
    axes.plot(values, linewidth=1)
    axes.set_title(f"{names[kind]}, taken for {guess}")
pyplot.show()
