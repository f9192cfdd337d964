"""The default fit against recover, total variation and the linear estimate; and richer models."""

from common import SCRATCH, Table, arguments, tuned
from sklearn.base import clone

from skcfa import CompressiveCFATransformer, DeepCFATransformer, baselines, recover
from skcfa.metrics import psnr
from skcfa.plotting import plot_images

RICHER = 0.1  # The csr at which the slower models are fitted too.


def digits(data):
    training, _, test, _ = data.mnist()
    return training[:5000], test[:500], {}


def faces(data):
    return *data.faces(), {"filter_size": 13, "sensing": "hadamard"}


def run(name, training, test, options, ratios):
    table, shape = Table(f"recovery_{name}"), test.shape[1:]
    tuning = training[:: len(training) // 20]
    for csr in ratios:
        cfa = CompressiveCFATransformer(csr=csr, random_state=0, **options)
        cfa.fit(training)
        problem = cfa.measure(test), cfa.sensing_, shape
        settings = tuned(baselines.total_variation, cfa, tuning, value_range=(0, 1))
        linear = baselines.linear_estimate(*problem, training_images=training)
        images = {
            "TV with range": baselines.total_variation(*problem, **settings),
            "linear": linear.clip(0, 1),
            "recover": recover(*problem, value_range=(0, 1)),
            "default": cfa.reconstruct(test),
        }
        if csr == RICHER:
            sensing = options.get("sensing", "gaussian")
            richer = {
                "two layers": DeepCFATransformer(csr=csr, sensing=sensing, random_state=0),
                "learned": clone(cfa).set_params(prior="learned"),
            }
            images |= {name: one.fit(training).reconstruct(test) for name, one in richer.items()}
        table.add({"csr": csr, **{method: psnr(test, found) for method, found in images.items()}})
        plot_images({"original": test, **images}, n_images=6).savefig(SCRATCH / f"{name}_{csr}.png")


if __name__ == "__main__":
    SETS = {"digits": digits, "faces": faces}
    data, chosen = arguments(__doc__, only=list(SETS), csr=[0.05, 0.1, 0.2, 0.3])
    for name in chosen.only:
        run(name, *SETS[name](data), chosen.csr)
