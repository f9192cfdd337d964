"""Sparse coding against SPORCO: the time to come within 0.2% of the optimum.

The optimum is our objective after 1,200 iterations, as SciPy computes it from the codes.

Both sides get the same images, filters and penalty, float32, both cores and a warm-up. SPORCO's
``rho`` is tuned on a part of the very images that are timed; ours is left at its default. Its clock
stops while its objective is checked, and ours includes input checks and unpacking the codes.
"""

import os
import time
import warnings

import numpy as np
import sporco.fft
from common import Table, arguments, fastest
from peer import ALPHA, cases, objective, padded
from sporco.admm import cbpdn

from skcfa import ConvDictionaryLearner, conv_sparse_encode

GAP = 1.002
RHOS = (0.25, 1, 4, 16, 64)
sporco.fft.pyfftw_threads = os.cpu_count()
warnings.simplefilter("ignore", RuntimeWarning)


def build(method, images, filters, rho):
    """Return a SPORCO solver, and a function that gives its objective."""
    D, size = np.ascontiguousarray(np.moveaxis(filters, 0, -1)), filters.shape[1]
    kind = cbpdn.ConvBPDNMaskDcpl if method == "ConvBPDNMaskDcpl" else cbpdn.ConvBPDN
    settings = {"HighMemSolve": True, "RelStopTol": 0, "FastSolve": True, "RelaxParam": 1.8}
    if rho == "auto":
        options = kind.Options({**settings, "FastSolve": False, "AutoRho": {"Enabled": True}})
    else:
        options = kind.Options({**settings, "rho": rho, "AutoRho": {"Enabled": False}})
    signal, mask = padded(images, size)
    if method == "ConvBPDN":
        signal, mask = np.ascontiguousarray(np.moveaxis(images, 0, -1)), np.float32(1)
        solver = kind(D, signal, ALPHA, options, dimK=1)
    elif method == "AddMaskSim":
        solver = cbpdn.AddMaskSim(kind, D, signal, mask, ALPHA, opt=options, dimK=1)
    else:
        solver = kind(D, signal, ALPHA, mask, options, dimK=1)
    spectra = sporco.fft.rfftn(D, signal.shape[:2], (0, 1))[:, :, None]

    def measure():
        codes = solver.getcoef()[:, :, 0]
        product = np.einsum("ijnk,ijnk->ijn", spectra, sporco.fft.rfftn(codes, None, (0, 1)))
        errors = mask * (sporco.fft.irfftn(product, signal.shape[:2], (0, 1)) - signal)
        return np.sum(errors**2, dtype=float) / 2 + ALPHA * np.abs(codes).sum(dtype=float)

    return solver, measure


def trace(method, images, filters, rho, limit):
    """Yield the seconds so far and the objective, until ``limit`` seconds."""
    start = time.perf_counter()
    solver, measure = build(method, images, filters, rho)
    inner, seconds, done = getattr(solver, "cbpdn", solver), time.perf_counter() - start, 0
    while seconds < limit:
        inner.opt["MaxMainIter"] = max(2, done // 12)
        start = time.perf_counter()
        solver.solve()
        seconds, done = seconds + time.perf_counter() - start, done + inner.opt["MaxMainIter"]
        yield seconds, measure()


def optimum(images, filters):
    codes = conv_sparse_encode(images, filters, alpha=ALPHA, max_iter=1200, tol=0)
    return objective(images, filters, codes)


def tune(method, images, filters, limit):
    """Return the rho with the least objective after the same time."""
    finals = {
        rho: list(trace(method, images, filters, rho, limit))[-1][1] for rho in (*RHOS, "auto")
    }
    best = min(finals, key=lambda rho: np.nan_to_num(finals[rho], nan=np.inf))
    for rho in () if best == "auto" else (best / 2, best * 2):
        finals[rho] = list(trace(method, images, filters, rho, limit))[-1][1]
    return min(finals, key=lambda rho: np.nan_to_num(finals[rho], nan=np.inf))


def ours(images, filters, goal):
    for iterations in np.unique(np.geomspace(10, 1000, 34).astype(int)):

        def call(iterations=iterations):
            return conv_sparse_encode(images, filters, alpha=ALPHA, max_iter=iterations, tol=0)

        if objective(images, filters, call()) <= goal:
            return fastest(call)
    return np.inf


def race(method, images, filters, rho, goal, limit):
    """Return SPORCO's seconds to the goal, or infinity if it needs more than ``limit``."""
    list(trace(method, images, filters, rho, 0.3))  # FFTW plans once for each shape.
    points = trace(method, images, filters, rho, limit)
    if method == "ConvBPDN":
        # The circular problem has an optimum of its own. Its own best so far can only flatter it.
        points = list(points)
        goal = GAP * min(value for _, value in points)
    return next((elapsed for elapsed, value in points if value <= goal), np.inf)


(data, chosen), table = arguments(__doc__, side=128), Table("speed_coding")
for name, (training, images, count, size) in cases(data, chosen.side).items():
    learner = ConvDictionaryLearner(count, size, alpha=ALPHA, random_state=0)
    filters = learner.fit(training).components_
    goal = GAP * optimum(images, filters)
    seconds, row = ours(images, filters, goal), {}
    part, limit = images[: max(len(images) // 8, 1), :80, :80], 40 * seconds
    for method in ("ConvBPDNMaskDcpl", "AddMaskSim", "ConvBPDN"):
        list(trace(method, part, filters, 1, 0.3))
        rho = tune(method, part, filters, 4 * seconds * part.size / images.size)
        taken = race(method, images, filters, rho, goal, limit)
        row[method] = f"{'over ' * (taken == np.inf)}{min(taken, limit) / seconds:.1f}× (ρ {rho})"
        if method == "ConvBPDNMaskDcpl":  # The others get as long as it took.
            limit = min(taken, limit)
    n, h, w = images.shape
    table.add({"case": f"{name}, {n} of {h}×{w}", "ours, s": seconds, **row})
