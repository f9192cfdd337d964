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
from skcfa.sensing._resolve import draw_sensing


def blocks(csr, _=None):
    return BlockSensing(data.raw("block_matrices")[f"csr_{csr}"], (33, 33))


def compare(name, sensing_for, snr=np.inf, weights=(0,), judge_std=False):
    rng, problems = np.random.RandomState(0), []
    for x in test:
        sensing = sensing_for(x.shape)
        y = sensing.for_shape(x.shape) @ x.ravel()
        noise = np.sqrt(np.mean(y**2)) / 10 ** (snr / 20) * rng.randn(len(y))
        problems.append((y + noise, sensing, x.shape))

    def each(method, **options):
        calls = (delayed(method)(*problem, n_jobs=1, **options) for problem in problems)
        return [np.squeeze(x) for x in Parallel(-1, prefer="threads")(calls)]

    ours, marks = each(recover, return_std=judge_std), {}
    if judge_std:
        ours, maps = map(list, zip(*ours, strict=True))
        marks = judge_maps(test, ours, maps)
    runs = [each(total_variation, value_range=(0, 1), weight=w) for w in weights]
    tv = max(runs, key=partial(psnr, test))
    least = np.min(psnr(test, ours, average=False) - psnr(test, tv, average=False))
    scores = {"recover": psnr(test, ours), "TV": psnr(test, tv), "least gain": least}
    table.add({"sensing": name, **scores, **marks})
    figure = plot_images({"original": test, "TV": tv, "recover": ours}, n_images=3)
    figure.savefig(SCRATCH / f"set11_{len(table.rows)}.png", dpi=200)


test, table = (data := arguments(__doc__)[0]).photographs("set11"), Table("set11")
compare("published blocks, 10%", partial(blocks, 10), judge_std=True)
compare("published blocks, 25%", partial(blocks, 25))
compare("the same, 30 dB SNR", partial(blocks, 25), 30, (0.002, 0.005, 0.012))
compare("20% of the pixels", lambda shape: draw_sensing("mask", 0.2, shape, 0))
