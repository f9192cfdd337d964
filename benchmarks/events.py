"""Recurring shapes and their events, beside alphacsc at its best on the very figure reported.

alphacsc gets the best of several values of ``reg``, with and without a high-pass filter. Its events
are the peaks of its codes, above the best of several thresholds. Its time is that of its best
setting, run again alone.
"""

from functools import partial
from itertools import product

import numpy as np
from alphacsc import BatchCDL
from common import Table, arguments, timed
from joblib import Parallel, delayed
from planted import TAPS, judge_beats, judge_planted, recording
from scipy import ndimage, signal

from skcfa import ConvDictionaryLearner


def ours(x, count, taps):
    learner = ConvDictionaryLearner(count, (taps,), fit_background=True, random_state=0).fit([x])
    events = learner.find_events([x])
    return learner.components_, [events["start"][events["filter"] == k] for k in range(count)]


def alphacsc(x, count, taps, reg, high_pass):
    """Return its filters and its codes."""
    X = np.reshape(x, (len(x), -1)).T[None].astype(float)
    if high_pass:  # Below half a cycle in a filter.
        X = signal.sosfiltfilt(signal.butter(2, 1 / taps, "high", output="sos"), X)
    settings = {"n_iter": options.iterations, "rank1": False, "random_state": 0, "verbose": 0}
    model = BatchCDL(count, taps, reg=reg, **settings)
    model.fit(X.copy())
    return model.D_hat_, model.z_hat_[0]


def at_best_threshold(judge, filters, codes):
    """A filter's neighbouring codes add up, and each peak of that is an event."""
    sums = ndimage.gaussian_filter1d(codes, 2, axis=1)
    peaks = [signal.find_peaks(row, distance=filters.shape[-1] // 4)[0] for row in sums]

    def above(share):
        return [
            p[row[p] > share * np.quantile(np.r_[row[p], 0], 0.95)]
            for row, p in zip(sums, peaks, strict=True)
        ]

    return max((judge(filters, above(share)) for share in (0, 0.1, 0.2, 0.3, 0.5)), key=sum)


def compare(name, x, count, taps, judge):
    seconds, found = timed(ours, x, count, taps)
    settings = list(product(options.reg, (False, True)))
    runs = Parallel(-1)(delayed(alphacsc)(x, count, taps, *setting) for setting in settings)
    marks = [at_best_threshold(judge, *run) for run in runs]
    plain, filtered = max(marks[::2], key=sum), max(marks[1::2], key=sum)
    best = settings[marks.index(max(plain, filtered, key=sum))]
    spent, _ = timed(alphacsc, x, count, taps, *best)
    row = {"skcfa": judge(*found), "alphacsc": plain, "with a high-pass": filtered}
    row = {key: "; ".join(f"{mark:.3f}" for mark in value) for key, value in row.items()}
    row |= {"best reg": str(best[0]), "ours, s": seconds, "times as fast": f"{spent / seconds:.1f}"}
    table.add({"recording": name, **row})


data, options = arguments(
    __doc__, length=18_000, reg=[0.1, 0.3, 0.5], iterations=60, hearts=["119", "208"]
)
table, short = Table("events"), recording(0, 1500)[0]
ours(short, 2, TAPS), alphacsc(short, 2, TAPS, 0.5, False)  # Both compile.
for seed, (name, kind) in enumerate({"noise": {"noise": 0.1}, "drift": {"drift": 0.4}}.items()):
    x, starts = recording(seed, options.length, **kind)
    compare(f"planted, in {name}", x, 4, TAPS, partial(judge_planted, starts))
for name in options.hearts:
    x, beats = (data.raw("beats")[f"{name}_{part}"] for part in ("signal", "beats"))
    judge = partial(judge_beats, beats[beats < options.length])
    compare(f"heart {name}", x[: options.length], 3, 60, judge)
