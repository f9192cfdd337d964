"""Tomography and MR through coils, with default settings, beside rivals at their best weights.

Each rival's weight is the best on the very figure that is reported.
"""

from functools import partial

import numpy as np
import sigpy.mri
from common import SCRATCH, Table, arguments, best_weight
from matplotlib import pyplot as plt
from scipy import ndimage
from skimage.transform import iradon

from skcfa import recover
from skcfa.baselines import total_variation
from skcfa.sensing import CoilSensing, RadonSensing


def decibels(truth, peak, found):
    return -10 * np.log10(np.mean(np.abs(found - truth) ** 2) / peak**2)


def compare(name, y, sensing, judge, rivals, unit="dB"):
    """Add a row. ``rivals`` maps a name to a method of one weight, and to a weight to start at."""
    ours = recover(y, sensing)
    runs = {key: best_weight(method, judge, first) for key, (method, first) in rivals.items()}
    key = max(runs, key=lambda key: judge(runs[key][1]))
    theirs = runs[key][1]
    row = {"skcfa": judge(ours), "rival": judge(theirs), "which": key, "unit": unit}
    table.add({"case": name, **row})
    _, axes = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
    for ax, image, title in zip(axes, (ours, theirs), ("skcfa", key), strict=True):
        ax.imshow(np.abs(image), "gray", vmin=0, vmax=np.abs(theirs).max())
        ax.set_title(title)
    plt.savefig(SCRATCH / f"scanners_{len(table.rows)}.png", dpi=80)
    plt.close()


def tomography(name, sinogram, sensing, truth, first):
    def tv(weight):
        settings = {"value_range": (0, np.inf), "weight": weight, "tol": 1e-3}
        return total_variation(sinogram, sensing, truth.shape, **settings)[0]

    compare(name, sinogram, sensing, partial(decibels, truth, truth.max()), {"TV": (tv, first)})


def tooth():
    sinogram, angles, center = (data.raw("tooth")[k] for k in ("sinogram", "angles", "center"))
    truth = iradon(
        ndimage.shift(sinogram, (len(sinogram) // 2 - center, 0), mode="nearest"), angles
    )
    for count in (20, 60):
        views = np.linspace(0, len(angles), count, endpoint=False).astype(int)
        sensing = RadonSensing(truth.shape, angles[views], center=float(center))
        tomography(f"tooth, {count} views", sinogram[:, views], sensing, truth, 0.04)


def sigpy_rivals(kspace, maps):
    scale = np.abs(sigpy.ifft(kspace, axes=(1, 2))).max()
    problem = (kspace / scale).astype(np.complex64), maps.astype(np.complex64)

    def run(method, iterations, weight):
        return scale * method(*problem, weight, max_iter=iterations, show_pbar=False).run()

    return {
        "SigPy's TV": (partial(run, sigpy.mri.app.TotalVariationRecon, 300), 0.004),
        "SigPy's wavelets": (partial(run, sigpy.mri.app.L1WaveletRecon, 150), 0.004),
    }


def coils():
    """Whole positions of k-space are held out, from outside the middle that the maps come from."""
    kspace = data.raw("coils")["kspace"]
    whole = CoilSensing.from_kspace(kspace)
    away = np.abs(np.indices(whole.mask.shape).T - np.array(whole.mask.shape) // 2).max(axis=2).T
    held = whole.mask & (away > 16) & (np.random.RandomState(0).rand(*away.shape) < 0.1)

    def judge(found):
        truth = kspace[:, held].ravel()
        predicted = CoilSensing(whole.maps, held) @ found.ravel()
        return decibels(truth, np.sqrt(np.mean(np.abs(truth) ** 2)), predicted)

    rest, sensing = kspace * ~held, CoilSensing(whole.maps, whole.mask & ~held)
    compare(
        "head, 8 real coils", rest, sensing, judge, sigpy_rivals(rest, whole.maps), "held out, dB"
    )


data, options = arguments(__doc__, cases=["tooth", "coils"])
table = Table("scanners")
for case in options.cases:
    globals()[case]()
