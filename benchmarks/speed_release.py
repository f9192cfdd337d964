"""This checkout beside an earlier commit. The two run in turns, and their best runs are compared.

It prints ratios, and writes no table.
"""

import json
import subprocess

from common import ROOT, SCRATCH, arguments, python

TASKS = """
import json, sys, time, warnings, numpy
from skcfa import *
from skcfa.metrics import psnr
from skcfa.sensing import BlockSensing
warnings.simplefilter("ignore")
load, found = lambda name: numpy.load(f"{sys.argv[1]}/{name}.npz"), {}

def task(name, call, judge):
    start = time.perf_counter()
    result = call()
    run = time.perf_counter() - start, float(judge(result))
    found[name] = min(run, found.get(name, run))

digits = load("mnist")["x_train"][:2300] / numpy.float32(255)
old, new = digits[:2000], digits[2000:]
recovers = lambda model: psnr(new[:100], model.reconstruct(new[:100]))
cfa, deep = (k(csr=0.1, random_state=0) for k in (CompressiveCFATransformer, DeepCFATransformer))
type(deep)(max_iter=2).fit_transform(old[:40])
task("fit, dB", lambda: cfa.fit(old), recovers)
for _ in range(4):
    task("transform, dB", lambda: cfa.transform(new), lambda _: recovers(cfa))
if sys.argv[2] == "deep":
    task("deep fit, dB", lambda: deep.fit(old), recovers)
    task("deep transform, dB", lambda: deep.transform(new), lambda _: recovers(deep))

image, matrix = load("set11")["boats"] / numpy.float32(255), load("block_matrices")["csr_25"]
blocks = numpy.pad(image, (0, 8)).reshape(8, 33, 8, 33).swapaxes(1, 2).reshape(64, -1)
call = lambda: recover((blocks @ matrix.T).ravel(), BlockSensing(matrix, 33), image.shape)
for _ in range(6):
    task("recover, dB", call, lambda found: psnr([image], [found]))

stored = load("signals")
sets = [stored[key] for key in stored if key.endswith("_x_train")]
fit = lambda X: ConvDictionaryLearner(filter_size=(7,), random_state=0).fit(X)
fit(sets[0][:3])
task("learner on signals, dB", lambda: [fit(X) for X in sets], lambda models: numpy.mean(
    [model.score(X[:5]) for model, X in zip(models, sets)]))

heart = load("beats")["119_signal"]
finder = ConvDictionaryLearner(4, (40,), fit_background=True, random_state=0)
finder.fit([heart[:3000]]).find_events([heart[:3000]])
task("fit of events, log-likelihood", lambda: finder.fit([heart]), lambda m: m.score([heart]))
for _ in range(6):
    task("find_events, count", lambda: finder.find_events([heart]), len)
print(json.dumps(found))
"""

data, options = arguments(__doc__, commit="9e72bb6", turns=2)
other = SCRATCH / options.commit
other.mkdir(exist_ok=True)
archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
runs = {ROOT: [], other: []}
for turn in range(options.turns):
    for path, results in runs.items():
        words = str(data.folder.resolve()), "plain" if turn else "deep"
        results.append(json.loads(python(TASKS, *words, PYTHONPATH=str(path))))
for name in runs[ROOT][0]:
    ours, theirs = (min(run[name] for run in results if name in run) for results in runs.values())
    ratio, gain = theirs[0] / ours[0], ours[1] - theirs[1]
    print(f"{name} {gain:+.2f}: {ours[0]:.2f} s, {ratio:.2f} times as fast")
