"""What the benchmarks share: the data, timing, tuned rivals, and tables for the manual."""

import argparse
import csv
import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import matplotlib
import numpy as np
from scipy import ndimage, stats

from skcfa import baselines
from skcfa.metrics import psnr

matplotlib.use("agg")
ROOT = Path(__file__).resolve().parents[1]
#: Pictures of digits, which the manual shows.
FIGURES = ROOT / "doc" / "figures"
#: Pictures of data that may not be redistributed, and work in progress.
SCRATCH = ROOT / "build" / "benchmarks"
SCRATCH.mkdir(parents=True, exist_ok=True)
#: What fits at several values of csr share. ``run.py`` deletes it when it has finished.
MEMORY = str(SCRATCH / "kept" / "memory")

GRIDS = {
    baselines.total_variation: {"isotropic": [True, False], "weight": [0, 0.001]},
    baselines.twist_tv: {"weight": [0.0005, 0.002, 0.008]},
    baselines.gap_dct: {"keep": [0.5, 0.8, 1.0], "slope": [0.5, 1, 2]},
}


class Data:
    """The benchmark sets, as float32 from 0 to 1."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def raw(self, name):
        return np.load(self.folder / f"{name}.npz")

    def mnist(self):
        stored, peak = self.raw("mnist"), np.float32(255)
        return (
            stored["x_train"] / peak,
            stored["y_train"],
            stored["x_test"] / peak,
            stored["y_test"],
        )

    def hundred_digits(self):
        """The first ten test digits of each class, classes interleaved."""
        _, _, images, labels = self.mnist()
        return images[np.stack([np.flatnonzero(labels == k)[:10] for k in range(10)], 1).ravel()]

    def faces(self):
        return np.split(self.raw("olivetti")["images"] / np.float32(255), 2)

    def photographs(self, name):
        return [image / np.float32(255) for image in self.raw(name).values()]


def arguments(description, **defaults):
    """Return the data and the options. The defaults are the full benchmark; less is quicker."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("data", help="the folder of .npz files")
    for name, default in defaults.items():
        several = isinstance(default, list)
        kind = type(default[0] if several else default)
        parser.add_argument(
            f"--{name}", nargs="+" if several else None, type=kind, default=default, help=" "
        )
    options = parser.parse_args()
    return Data(options.data), options


def timed(function, *args, **kwargs):
    """Return the seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def fastest(function, repeats=3):
    return min(timed(function)[0] for _ in range(repeats))


def best_weight(method, judge, first):
    """Return the seconds and the result at the best weight, found by halving or doubling it."""
    runs = {0: timed(method, first)}
    while True:
        best = max(runs, key=lambda step: judge(runs[step][1]))
        untried = [step for step in (best - 1, best + 1) if step not in runs and abs(step) <= 8]
        if not untried:
            print(f"The best weight is {first * 2.0**best:.2g}.", flush=True)
            return runs[best]
        runs[untried[0]] = timed(method, first * 2.0 ** untried[0])


def judge_maps(truths, images, maps):
    """Return how much of the error two deviations cover, and how well they rank it."""
    marks = []
    for truth, image, std in zip(truths, images, maps, strict=True):
        local = ndimage.uniform_filter((image - truth) ** 2, 5)
        rank = stats.spearmanr(std.ravel(), local.ravel()).statistic
        marks.append((100 * np.mean(np.abs(image - truth) <= 2 * std), rank))
    return dict(zip(("within 2 std, %", "rank correlation"), np.mean(marks, axis=0), strict=True))


def python(script, *words, **environment):
    """Run a script in a new process, outside the checkout, and return what it prints."""
    command = [sys.executable, "-c", script, *words]
    variables = os.environ | environment
    return subprocess.check_output(command, text=True, env=variables, cwd=SCRATCH).strip()


def tuned(method, cfa, training, grid=None, **fixed):
    """Return ``method``'s best settings for some training images of the size that ``cfa`` saw."""
    grid = grid or GRIDS[method]
    problem = cfa.measure(training), cfa.sensing_, training[0].shape
    options = [dict(zip(grid, v, strict=True)) | fixed for v in itertools.product(*grid.values())]
    return max(options, key=lambda option: psnr(training, method(*problem, **option)))


class Table:
    """Rows that are printed as they come, and saved where the manual reads them."""

    def __init__(self, name):
        self.path, self.rows = ROOT / "benchmarks" / "results" / f"{name}.csv", []

    def add(self, row):
        self.rows.append(
            {k: f"{v:.2f}" if isinstance(v, float | np.floating) else v for k, v in row.items()}
        )
        print(self.path.stem, self.rows[-1], flush=True)
        with self.path.open("w", newline="", encoding="utf-8") as file:
            columns = dict.fromkeys(name for row in self.rows for name in row)
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(self.rows)
