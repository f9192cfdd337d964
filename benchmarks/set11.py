"""Set11 with the published block matrices, and 32 filters of 8 by 8 trained on T91 alone."""

from common import SCRATCH, Table, arguments, timed, tuned
from joblib import Parallel, delayed

from skcfa import CompressiveCFATransformer, baselines
from skcfa.metrics import psnr
from skcfa.plotting import plot_images
from skcfa.sensing import BlockSensing


def each(function, images):
    """One image keeps only one core busy."""
    return Parallel(-1, prefer="threads")(delayed(function)(image) for image in images)


data, options = arguments(__doc__, steps=1000, in_situ=11)
training, test, table = data.photographs("t91"), data.photographs("set11"), Table("set11")
tuning = [image[:132, :132] for image in training if min(image.shape) >= 132][::20]
for csr in (10, 25):
    sensing = BlockSensing(data.raw("block_matrices")[f"csr_{csr}"], (33, 33))

    def model(sensing=sensing, **options):
        return CompressiveCFATransformer(32, 8, sensing=sensing, random_state=0, **options)

    admm, unrolled = model().fit(training), model(solver="unrolled", unrolled_steps=options.steps)
    seconds, _ = timed(unrolled.fit, training)
    settings = tuned(baselines.total_variation, admm, tuning, value_range=(0, 1))

    def tv(x, admm=admm, settings=settings):
        return baselines.total_variation(admm.measure([x]), admm.sensing_, x.shape, **settings)[0]

    def in_situ(x, model=model):
        return model(learn_from="measurements", value_range=(0, 1)).fit([x]).reconstruct([x])[0]

    images = {
        "whole-image TV": each(tv, test),
        "ADMM pre-learned": admm.reconstruct(test),
        "unrolled": unrolled.reconstruct(test),
    }
    scores = {name: psnr(test, found) for name, found in images.items()}
    some = test[: options.in_situ]
    images["in situ"], rival = each(in_situ, some), images["whole-image TV"][: len(some)]
    beside = f"{psnr(some, images['in situ']):.2f} (TV {psnr(some, rival):.2f})"
    scores[f"ADMM in situ, first {len(some)}"] = beside
    table.add({"csr": csr / 100, **scores, "unrolled fit, minutes": f"{seconds / 60:.1f}"})
    plot_images({"original": test, **images}, n_images=2).savefig(SCRATCH / f"set11_{csr}.png")
