"""
The strides in a walk
=====================

Six sensors on a foot, in differing units, and no labels. One filter of about a second learns the
shape of a stride. The anomaly map shows where the walk is unlike that.

MaD-Lab Erlangen recorded the walk, and labelled its strides.
"""

from matplotlib import pyplot

from skcfa import ConvDictionaryLearner
from skcfa.datasets import load_gait
from skcfa.plotting import plot_events

gait = load_gait()
learner = ConvDictionaryLearner(1, (100,), fit_background=True, random_state=0).fit([gait.left])
events = learner.find_events([gait.left], details=True)
print(f"{len(events)} strides were found, and {len(gait.left_strides)} are labelled")

top, bottom = pyplot.figure(figsize=(9, 4.5), layout="constrained").subfigures(
    2, 1, height_ratios=(2, 1)
)
plot_events(gait.left, events, learner, figure=top)
axes = bottom.add_subplot(1, 6, (1, 5), xlim=(0, len(gait.left)), title="anomaly map")
axes.plot(learner.anomaly_map([gait.left])[0])
pyplot.show()
