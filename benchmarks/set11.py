"""Set11 with no training, and how well the map of the error fits the true one.

TV knows the range. With noise it also has the weight that does best on the test images.
"""

from functools import partial

import numpy as np
from common import SCRATCH, Table, arguments, judge_maps
from joblib import Parallel, delayed

from skcfa import recover
from skcfa.baselines import total_variation
from skcfa.metrics import psnr
from skcfa.plotting import plot_images
from skcfa.sensing import BlockSensing
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import draw_sensing


def blocks(csr, _=None):
    return BlockSensing(data.raw("block_matrices")[f"csr_{csr}"], (33, 33))


def compare(name, sensing_for, snr=np.inf, weights=(0,)):
    rng, problems = np.random.RandomState(0), []
    for x in test:
        y = Camera(sensing := sensing_for(x.shape), x.shape).measure(x.reshape(1, -1), x.shape)[0]
        noise = np.sqrt(np.mean(y**2)) / 10 ** (snr / 20) * rng.randn(len(y))
        problems.append((y + noise, sensing, x.shape))

    def each(method, **options):
        calls = (delayed(method)(*problem, n_jobs=1, **options) for problem in problems)
        return [np.squeeze(x) for x in Parallel(-1, prefer="threads")(calls)]

    ours, maps = map(list, zip(*each(recover, return_std=True), strict=True))
    runs = [each(total_variation, value_range=(0, 1), weight=w) for w in weights]
    tv = max(runs, key=partial(psnr, test))
    least = np.min(psnr(test, ours, average=False) - psnr(test, tv, average=False))
    scores = {"recover": psnr(test, ours), "TV": psnr(test, tv), "least gain": least}
    table.add({"sensing": name, **scores, **judge_maps(test, ours, maps)})
    figure = plot_images(
        {"original": test, "TV": tv, "recover": ours, "5 std": [5 * s for s in maps]}, n_images=3
    )
    figure.savefig(SCRATCH / f"set11_{len(table.rows)}.png", dpi=200)


test, table = (data := arguments(__doc__)[0]).photographs("set11"), Table("set11")
for csr in (10, 25):
    compare(f"published blocks, {csr}%", partial(blocks, csr))
    compare("the same, 30 dB SNR", partial(blocks, csr), 30, (0.002, 0.005, 0.012))
compare("Hadamard, 10%", lambda shape: draw_sensing("hadamard", 0.1, shape, 0))
compare("20% of the pixels", lambda shape: draw_sensing("mask", 0.2, shape, 0))
