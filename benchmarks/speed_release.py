"""This checkout beside an earlier commit of its repository. Each task gets a new process."""

import subprocess
import tempfile

from common import ROOT, SCRATCH, Table, arguments, python

SETUP = """
import sys, tempfile, time, warnings, numpy
from sklearn.model_selection import GridSearchCV
from skcfa import *
warnings.simplefilter("ignore")
digits = numpy.load(sys.argv[1] + "/mnist.npz")["x_train"][:5500] / numpy.float32(255)
cfa = CompressiveCFATransformer(random_state=0)

def timed(function, *args):
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start

first = CompressiveCFATransformer(max_iter=10, random_state=0).fit_transform
compiling = timed(first, digits[:30])
"""
TASKS = {
    ("compiling, on the first call",): "print(compiling - timed(first, digits[:30]), 0)",
    ("default fit, 5,000 digits", "transform of 500 digits"): (
        "print(timed(cfa.set_params(csr=0.1).fit, digits[:5000]), 0)\n"
        "print(timed(cfa.transform, digits[5000:]), cfa.score(digits[5000:]))"
    ),
    ("learner's transform of 1,000 CIFAR pictures",): (
        'cifar = numpy.load(sys.argv[1] + "/cifar.npz")["x_train"][:1000]\n'
        "learner = ConvDictionaryLearner(random_state=0).fit(cifar)\n"
        "learner.transform(cifar[:9])\n"
        "print(timed(learner.transform, cifar), 0)"
    ),
    ("3 × 3 × 3 grid search with memory, 300 digits, one split",): (
        'grid = {"csr": [0.1, 0.2, 0.3], "eta": [1, 3, 10], "sparsity": [0.005, 0.02, 0.05]}\n'
        'if "memory" in cfa.get_params(): cfa.set_params(memory=tempfile.mkdtemp())\n'
        "split = [(numpy.arange(240), numpy.arange(240, 300))]\n"
        "search = GridSearchCV(cfa, grid, cv=split, n_jobs=2, refit=False)\n"
        "print(timed(search.fit, digits[:300]), search.cv_results_['mean_test_score'].mean())"
    ),
}

data, options = arguments(__doc__, commit="6463286")
table, other = Table("speed_release"), SCRATCH / options.commit
other.mkdir(exist_ok=True)
archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
with tempfile.TemporaryDirectory() as cache:
    for names, task in TASKS.items():
        outputs = (
            python(
                SETUP + task,
                str(data.folder.resolve()),
                PYTHONPATH=str(path),
                NUMBA_CACHE_DIR=cache,
            )
            for path in (ROOT, other)
        )
        for name, *lines in zip(names, *map(str.splitlines, outputs), strict=True):
            (ours, score), (theirs, before) = (map(float, line.split()) for line in lines)
            row = {"task": name, "seconds": f"{ours:.1f}", "times as fast": f"{theirs / ours:.2f}"}
            table.add({**row, "PSNR gained": score - before if score else ""})
