"""The adaptive and the learned prior against total variation and the linear estimate."""

from common import SCRATCH, Table, arguments, timed, tuned
from sklearn.base import clone

from skcfa import CompressiveCFATransformer, baselines
from skcfa.metrics import psnr
from skcfa.plotting import plot_images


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
        seconds, _ = timed(cfa.fit, training)
        problem = cfa.measure(test), cfa.sensing_, shape
        settings = tuned(baselines.total_variation, cfa, tuning, value_range=(0, 1))
        linear = baselines.linear_estimate(*problem, training_images=training)
        images = {
            "TV with range": baselines.total_variation(*problem, **settings),
            "linear": linear.clip(0, 1),
            "adaptive": cfa.reconstruct(test),
        }
        learned = clone(cfa).set_params(prior="learned")
        times = {"adaptive fit, s": round(seconds)}
        times["learned fit, s"] = round(timed(learned.fit, training)[0])
        images["learned"] = learned.reconstruct(test)
        scores = {method: psnr(test, recovered) for method, recovered in images.items()}
        table.add({"csr": csr, **scores, **times})
        plot_images({"original": test, **images}, n_images=6).savefig(SCRATCH / f"{name}_{csr}.png")


if __name__ == "__main__":
    SETS = {"digits": digits, "faces": faces}
    data, chosen = arguments(__doc__, only=list(SETS), csr=[0.05, 0.1, 0.3])
    for name in chosen.only:
        run(name, *SETS[name](data), chosen.csr)
