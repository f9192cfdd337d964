"""This checkout beside another, such as the last release. Each task gets a new process."""

import tempfile

from common import ROOT, Table, arguments, python

SETUP = """
import sys, time, warnings, numpy
from sklearn.model_selection import GridSearchCV
from skcfa import *
warnings.simplefilter("ignore")
digits = numpy.load(sys.argv[1] + "/mnist.npz")["x_train"][:5500] / numpy.float32(255)
faces = numpy.load(sys.argv[1] + "/olivetti.npz")["images"] / numpy.float32(255)
cfa, deep = CompressiveCFATransformer(random_state=0), DeepCFATransformer(random_state=0)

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
    ("default fit, 200 faces",): "print(timed(cfa.fit, faces[:200]), cfa.score(faces[200::5]))",
    ("deep fit, 5,000 digits", "deep transform"): (
        "print(timed(deep.fit, digits[:5000]), 0)\n"
        "print(timed(deep.transform, digits[-96:]), deep.score(digits[-96:]))"
    ),
    ("3 × 3 × 3 grid search, 300 digits, one split",): (
        'grid = {"csr": [0.1, 0.2, 0.3], "eta": [1, 3, 10], "sparsity": [0.005, 0.02, 0.05]}\n'
        "split = [(numpy.arange(240), numpy.arange(240, 300))]\n"
        "search = GridSearchCV(cfa, grid, cv=split, n_jobs=2, refit=False)\n"
        "print(timed(search.fit, digits[:300]), search.cv_results_['mean_test_score'].mean())"
    ),
}

data, options = arguments(__doc__, other="../skcfa-release", tasks=len(TASKS))
table = Table("speed_release")
with tempfile.TemporaryDirectory() as cache:
    for names, task in list(TASKS.items())[: options.tasks]:
        outputs = (
            python(
                SETUP + task,
                str(data.folder.resolve()),
                PYTHONPATH=str(ROOT / path),
                NUMBA_CACHE_DIR=cache,
            )
            for path in (".", options.other)
        )
        for name, *lines in zip(names, *map(str.splitlines, outputs), strict=True):
            (ours, score), (theirs, other) = (map(float, line.split()) for line in lines)
            row = {"task": name, "seconds": f"{ours:.1f}", "times as fast": f"{theirs / ours:.1f}"}
            table.add({**row, "PSNR gained": score - other if score else ""})
