"""Learning filters against SPORCO: the time to reach the same objective on held-out images.

Both sides get the same high-passed images, as is SPORCO's practice. The goal is within 1% of the
held-out objective of our default fit. Each of SPORCO's learners is tuned over its step and the
number of training images, for up to ``patience`` times our time. Every set of filters is judged by
the same coder, off the clock.
"""

import os
import warnings

import numpy as np
import sporco.fft
import sporco.signal
from common import Table, arguments, timed
from peer import ALPHA, cases, objective, padded
from sporco.dictlrn import cbpdndl, cbpdndlmd, onlinecdl

from skcfa import ConvDictionaryLearner, conv_sparse_encode

NAMES = ["digits", "faces", "photograph"]
sporco.fft.pyfftw_threads = os.cpu_count()
warnings.simplefilter("ignore", RuntimeWarning)


def high_pass(images):
    """Return the detail, by the Tikhonov filter of SPORCO's examples."""
    detail = sporco.signal.tikhonov_filter(np.moveaxis(images, 0, -1), 5, 16)[1]
    return np.moveaxis(detail, -1, 0).astype(np.float32, order="C")


def batch_learner(first, images, masked, dmethod, step):
    kind = cbpdndlmd.ConvBPDNMaskDictLearn if masked else cbpdndl.ConvBPDNDictLearn
    update = {"L": step * len(images) * images[0].size / 784} if dmethod == "pgm" else {"rho": step}
    coding = {"rho": 2.0 if masked else 50 * ALPHA + 0.5, "HighMemSolve": False}
    options = kind.Options({"MaxMainIter": 4, "CBPDN": coding, "CCMOD": update}, dmethod=dmethod)
    if masked:
        signal, mask = padded(images, len(first))
        solver = kind(first, signal, ALPHA, mask[:, :, None, :, None], options, dmethod=dmethod)
    else:
        solver = kind(first, np.moveaxis(images, 0, -1).copy(), ALPHA, options, dmethod=dmethod)
    return solver.solve


def online_learner(first, images, step):
    kind, rng = onlinecdl.OnlineConvBPDNDictLearn, np.random.RandomState(0)
    coding = {"rho": 5.0, "AutoRho": {"Enabled": False}, "MaxMainIter": 30, "FastSolve": True}
    solver = kind(
        first, ALPHA, kind.Options({"eta_a": step, "eta_b": 20.0, "CBPDN": coding}), dimK=0
    )
    return lambda: solver.solve(images[rng.randint(len(images))])


def rivals(first, training):
    """Yield each learner's name, and the ways of starting it."""
    few = max(25_000 // training[0].size, 2)
    subsets = [training[:: len(training) // n][:n] for n in (few, 3 * few)]
    for masked, name in ((False, "ConvBPDNDictLearn"), (True, "ConvBPDNMaskDictLearn")):
        for dmethod, steps in (("cns", (1, 10)), ("pgm", (3, 15, 75))):
            settings = [(first, x, masked, dmethod, step) for x in subsets for step in steps]
            yield f"{name}, {dmethod}", [(batch_learner, s) for s in settings]
    yield "OnlineConvBPDNDictLearn", [(online_learner, (first, training, s)) for s in (1, 5, 25)]


def run(start, judge, goal, limit, checks):
    """Return the seconds that a learner took to reach the goal, and its least objective."""
    seconds, advance = timed(start[0], *start[1])
    least = np.inf
    for mark in np.linspace(0, limit, checks + 1)[1:]:
        while True:
            elapsed, filters = timed(advance)
            if (seconds := seconds + elapsed) >= mark:
                break
        filters = np.moveaxis(filters.squeeze(), -1, 0)
        if not (np.isfinite(filters).all() and filters.any()):
            break
        if (least := min(least, judge(filters))) <= goal:
            return seconds, least
    return np.inf, least


(data, options), table = arguments(__doc__, patience=8, only=NAMES), Table("speed_learning")
for name in options.only:
    training, test, count, size = cases(data)[name]
    training, held = high_pass(training), high_pass(test[::3])

    def judge(filters, held=held):
        codes = conv_sparse_encode(held, filters, alpha=ALPHA, max_iter=150, tol=0)
        return objective(held, filters, codes)

    learner = ConvDictionaryLearner(count, size, alpha=ALPHA, random_state=0)
    best = judge(learner.fit(training).components_)
    for updates in (5, 7, 10, 14, 20, 28, 40, 56, 80, 100):
        ours, _ = timed(learner.set_params(max_iter=updates).fit, training)
        if judge(learner.components_) <= 1.01 * best:
            break
    first = np.random.RandomState(0).standard_normal((size, size, count)).astype(np.float32)
    # A short run of every setting picks the two that get a long one.
    starts = [(rival, start) for rival, some in rivals(first, training) for start in some]
    starts.sort(key=lambda pair: run(pair[1], judge, 0, ours, 1)[1])
    limit = options.patience * ours
    (seconds, least), rival = min((run(s, judge, 1.01 * best, limit, 16), r) for r, s in starts[:2])
    ratio = f"{seconds / ours:.1f}×" if np.isfinite(seconds) else f"over {options.patience}×"
    row = {"case": name, "ours, s": ours, "SPORCO's best": rival, "slower by": ratio}
    table.add({**row, "its objective ÷ ours": f"{least / best:.3f}"})
