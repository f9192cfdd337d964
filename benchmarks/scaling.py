"""Speed as ratios taken in one run: the kernel, cores, sizes, Dask, and memory."""

import os
import signal
import threading
import time
from functools import partial

import dask
import joblib
import numpy as np
from common import SCRATCH, Table, arguments, fastest, python, timed, tuned
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

from skcfa import CompressiveCFATransformer, baselines, conv_sparse_encode
from skcfa._convolution.operator import Convolution
from skcfa.metrics import psnr


def report(what, figure):
    table.add({"measured": what, "result": figure})


def busy(function, *args):
    """Return the seconds that a call takes, and the CPU seconds that this process uses in them."""
    before = time.process_time()
    return timed(function, *args)[0], time.process_time() - before


def kernel_rate():
    square = np.ones((1536, 1536), np.float32)
    with threadpool_limits(1):
        peak = 1536**3 / fastest(lambda: square @ square, 10)
    for name, count, size, n, side in (("digits", 16, 7, 48, 28), ("photographs", 32, 8, 1, 256)):
        convolution = Convolution(np.ones((1, count, 1, size, size), np.float32), (1, side, side))
        images = np.ones((n, 1, side, side), np.float32)
        # Only products with real pixels count, and none with the zeros around them.
        rate = images.size * count * size**2 / fastest(partial(convolution.analyze, images), 50)
        report(f"analysis kernel ÷ BLAS sgemm, one core, {name}", f"{rate / peak:.0%}")


def cores_and_sizes():
    def code(images, n_jobs=None):
        options = {"max_iter": 30, "tol": 0, "n_jobs": n_jobs}
        return fastest(lambda: conv_sparse_encode(images, cfa.components_, **options))

    def transform(n, n_jobs=None):
        return fastest(lambda: cfa.set_params(n_jobs=n_jobs).transform(test[:n]))

    report("two cores against one, coding", f"{code(test[:960], 1) / code(test[:960], 2):.2f}×")
    report("two cores against one, transform", f"{transform(960, 1) / transform(960, 2):.2f}×")
    report("time for 10 times the digits", f"{transform(4800) / transform(480):.1f}×")
    large = np.tile(data.photographs("set11")[0][:256, :256], (4, 4))[None]
    ratio = code(large[:, :810, :810]) / code(large[:, :256, :256])
    report("time for 10 times the pixels (256² to 810²)", f"{ratio:.1f}×")


def against_tv():
    images, rivals = test[:480], Table("speed_transform")
    for csr in (0.1, 0.3):
        model = CompressiveCFATransformer(csr=csr, random_state=0).fit(training[:5000])
        settings = tuned(baselines.total_variation, model, training[:30], value_range=(0, 1))
        problem = model.measure(images), model.sensing_, (28, 28)

        def tv(iterations, problem=problem, settings=settings):
            return baselines.total_variation(*problem, **settings, max_iter=iterations, tol=0)

        final = psnr(images, tv(2000))
        needed = next(n for n in range(20, 2001, 20) if abs(psnr(images, tv(n)) - final) < 0.05)
        least = fastest(lambda n=needed, tv=tv: tv(n))
        own = fastest(lambda p=problem, s=settings: baselines.total_variation(*p, **s))
        ours = fastest(partial(model.transform, images))
        row = {"csr": csr, "ms a digit": 1000 * ours / len(images)}
        row["dB above TV"] = f"{psnr(images, model.reconstruct(images)) - final:.1f}"
        row["TV to its own stop"] = f"{own / ours:.1f}×"
        rivals.add({**row, "TV stopped by the truth": f"{least / ours:.1f}×"})


def cluster():
    images = test[:9600]
    local = fastest(lambda: cfa.transform(images), 1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    untrimmed = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    # Dask leaves its setting in this process's environment, so the run without it comes first.
    for name, settings in (("without memory trimming", untrimmed), ("as Dask starts them", {})):
        with (
            dask.config.set(settings),
            LocalCluster(n_workers=2, **options) as workers,
            Client(workers),
            joblib.parallel_config(backend="dask"),
        ):
            cfa.transform(images[:960])
            idle = busy(time.sleep, 5)[1] / 5
            remote, used = busy(cfa.transform, images)
        report(f"time on two Dask workers ÷ two threads, {name}", f"{remote / local:.2f}×")
        if settings:
            serial = used - idle * remote
    what = "CPU time of the client and scheduler, beyond idling"
    report(what, f"{1000 * serial / len(images):.3f} ms a digit")
    report("so the most that one client can feed", f"{2 * local / serial:.0f} cores")


def interruption():
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    start = time.perf_counter()
    try:
        cfa.transform(training)
    except KeyboardInterrupt:
        report("from Ctrl-C to the prompt", f"{time.perf_counter() - start - 2:.2f} s")


def memory():
    frame = np.tile(np.uint8(255 * data.photographs("set11")[0][:256, :256]), (2, 3))[:480, :720]
    np.save(SCRATCH / "frames.npy", [np.roll(frame, 7 * i, axis=1) for i in range(100)])
    np.save(SCRATCH / "digits.npy", np.uint8(255 * np.concatenate([training, test])))
    calls = {
        "learner's fit on 100 frames of 720×480, 32 filters": (
            "frames",
            "ConvDictionaryLearner(32).fit(X)",
        ),
        "compressive fit on them, Hadamard": (
            "frames",
            "CompressiveCFATransformer(32, sensing='hadamard').fit(X)",
        ),
        "transform of 70,000 digits": ("digits", "CompressiveCFATransformer().fit(X).transform(X)"),
    }
    for what, (name, call) in calls.items():
        script = f"""
import pathlib, numpy, skcfa
X = numpy.load({str(SCRATCH / f"{name}.npy")!r}, mmap_mode="r")
skcfa.{call}
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""
        report(f"peak memory, {what}", f"{int(python(script)) / 2**20:.2f} GiB")


if __name__ == "__main__":
    PARTS = {
        "speed": [kernel_rate, cores_and_sizes, against_tv, interruption],
        "cluster": [cluster],
        "memory": [memory],
    }
    data, options = arguments(__doc__, only=list(PARTS))
    training, _, test, _ = data.mnist()
    cfa = CompressiveCFATransformer(random_state=0).fit(training[:5000])
    for part in options.only:
        table = Table(f"scaling_{part}")
        for benchmark in PARTS[part]:
            benchmark()
