"""What the usual calls take: default settings, both cores, and kernels already compiled."""

import tracemalloc

import numpy as np
from common import Table, arguments, fastest, timed
from planted import recording

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, DeepCFATransformer, recover
from skcfa.baselines import total_variation
from skcfa.sensing import BlockSensing


def report(what, seconds, remark=""):
    table.add({"call": what, "seconds": seconds, "remark": remark})


(data, _), table = arguments(__doc__), Table("speed")
digits = data.mnist()[0][:3000]
for model in (
    ConvDictionaryLearner(random_state=0),
    CompressiveCFATransformer(csr=0.1, random_state=0),
    DeepCFATransformer(csr=0.1, random_state=0),
):
    name, steps = type(model).__name__, model.max_iter
    model.set_params(max_iter=3).fit_transform(digits[:40])
    model.set_params(max_iter=steps)
    report(f"{name}.fit, 2,000 digits", timed(model.fit, digits[:2000])[0])
    report(f"{name}.transform, 1,000 digits", timed(model.transform, digits[2000:])[0])

image, matrix = data.raw("set11")["boats"] / np.float32(255), data.raw("block_matrices")["csr_25"]
blocks = np.pad(image, (0, 8)).reshape(8, 33, 8, 33).swapaxes(1, 2).reshape(64, -1)
problem = (blocks @ matrix.T).ravel(), BlockSensing(matrix, 33), image.shape
ours = fastest(lambda: recover(*problem))
rival = fastest(lambda: total_variation(*problem, value_range=(0, 1)))
report("recover, 256 by 256, blocks at 25%", ours, f"{ours / rival:.1f} times TV's time")

learner = ConvDictionaryLearner(4, (64,), fit_background=True, max_iter=2, random_state=0)
learner.fit([recording(0, 5000)[0]]).set_params(max_iter=100)
for length in (10**6, 10**7):
    X = recording(0, length)[0][None]
    report(f"fit with fit_background=True, {length:,} samples", timed(learner.fit, X)[0])
    seconds, events = timed(learner.find_events, X)
    tracemalloc.start()
    learner.find_events(X)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    remark = f"{len(events):,} events; at most {peak:.0f} MiB beside the input"
    report(f"find_events, {length:,} samples", seconds, remark)
