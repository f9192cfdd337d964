"""Both solvers against total variation and the linear estimate: digits, faces, photographs.

``--steps 0`` leaves out the unrolled solver.
"""

import numpy as np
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


def photographs(data):
    test = np.array([image for image in data.photographs("set11") if len(image) == 256])
    return data.photographs("t91"), test, {"sensing": "hadamard"}


def run(name, training, test, options, ratios, steps):
    table, shape = Table(f"recovery_{name}"), test.shape[1:]
    aligned = isinstance(training, np.ndarray)
    tuning = training[:: len(training) // 20] if aligned else None
    if not aligned:
        tuning = np.array([image[:256, :256] for image in training if min(image.shape) >= 256][:2])
    for csr in ratios:
        cfa = CompressiveCFATransformer(csr=csr, random_state=0, **options)
        seconds, _ = timed(cfa.fit, training)
        # The rivals need the matrix for the test images' size; the same seed draws the same one.
        camera = CompressiveCFATransformer(
            csr=csr, prior="l1", dictionary=cfa, random_state=0, **options
        ).fit(tuning)
        measurements = camera.measure(test)
        assert np.array_equal(measurements, cfa.measure(test))
        problem = measurements, camera.sensing_, shape
        settings = tuned(baselines.total_variation, camera, tuning, value_range=(0, 1))
        linear = baselines.linear_estimate(*problem, training_images=training if aligned else None)
        images = {
            "TV with range": baselines.total_variation(*problem, **settings),
            "linear": linear.clip(0, 1),
            "ADMM": cfa.reconstruct(test),
        }
        times = {"ADMM fit, s": round(seconds)}
        if steps:
            unrolled = clone(cfa).set_params(solver="unrolled", unrolled_steps=steps)
            times["unrolled fit, s"] = round(timed(unrolled.fit, training)[0])
            images["unrolled"] = unrolled.reconstruct(test)
        scores = {method: psnr(test, recovered) for method, recovered in images.items()}
        table.add({"csr": csr, **scores, **times})
        plot_images({"original": test, **images}, n_images=6).savefig(SCRATCH / f"{name}_{csr}.png")


if __name__ == "__main__":
    SETS = {"digits": digits, "faces": faces, "photographs": photographs}
    data, chosen = arguments(__doc__, only=list(SETS), csr=[0.05, 0.1, 0.2, 0.3], steps=1000)
    for name in chosen.only:
        run(name, *SETS[name](data), chosen.csr, chosen.steps)
