"""The paper's first experiment: PSNR against csr on 100 digits, ten of each class."""

from common import FIGURES, MEMORY, Table, arguments, tuned

from skcfa import CompressiveCFATransformer, DeepCFATransformer, baselines, recover
from skcfa.metrics import psnr
from skcfa.plotting import plot_images

data, _ = arguments(__doc__)
training, test, table = data.mnist()[0][:5000], data.hundred_digits(), Table("hundred_digits")
for csr in (0.05, 0.1, 0.2):

    def model(csr=csr, **options):
        return CompressiveCFATransformer(csr=csr, random_state=0, **options)

    cfa, in_situ = (
        model(memory=MEMORY).fit(training),
        model(learn_from="measurements", value_range=(0, 1)),
    )
    problem = cfa.measure(test), cfa.sensing_, (28, 28)

    def rival(method, cfa=cfa, problem=problem, **fixed):
        return method(*problem, **tuned(method, cfa, training[:16], **fixed))

    images = {
        "deep": DeepCFATransformer(csr=csr, random_state=0).fit(training).reconstruct(test),
        "one layer": cfa.reconstruct(test),
        "in situ": in_situ.fit(test).reconstruct(test),
        "recover": recover(*problem, value_range=(0, 1)),
        "l1": model(prior="l1", memory=MEMORY).fit(training).reconstruct(test),
        "TV": rival(baselines.total_variation, value_range=(0, 1)),
        "linear": baselines.linear_estimate(*problem, training_images=training).clip(0, 1),
        "TwIST": rival(baselines.twist_tv),
        "GAP": rival(baselines.gap_dct),
    }
    table.add({"csr": csr, **{name: psnr(test, found) for name, found in images.items()}})
    if csr == 0.1:
        plot_images({"original": test, **images}).savefig(FIGURES / "hundred_digits.png", dpi=70)
