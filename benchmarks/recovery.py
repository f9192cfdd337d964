"""Both solvers against total variation and the linear estimate: digits, faces, photographs."""

import numpy as np
from common import SCRATCH, Table, arguments, timed, tuned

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


def run(name, training, test, options):
    table, shape = Table(f"recovery_{name}"), test.shape[1:]
    aligned = isinstance(training, np.ndarray)
    tuning = training[:: len(training) // 20] if aligned else None
    if not aligned:
        tuning = np.array([image[:256, :256] for image in training if min(image.shape) >= 256][:2])
    for csr in (0.05, 0.1, 0.2, 0.3):
        cfa = CompressiveCFATransformer(csr=csr, random_state=0, **options)
        seconds, _ = timed(cfa.fit, training)
        unrolled = CompressiveCFATransformer(csr=csr, solver="unrolled", random_state=0, **options)
        training_seconds, _ = timed(unrolled.fit, training)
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
            "linear": linear,
            "ADMM": cfa.reconstruct(test),
            "unrolled": unrolled.reconstruct(test),
        }
        scores = {method: psnr(test, recovered) for method, recovered in images.items()}
        times = {"ADMM fit, s": round(seconds), "unrolled fit, s": round(training_seconds)}
        table.add({"csr": csr, **scores, **times})
        plot_images({"original": test, **images}, n_images=6).savefig(SCRATCH / f"{name}_{csr}.png")


if __name__ == "__main__":
    SETS = {"digits": digits, "faces": faces, "photographs": photographs}
    data, names = arguments(__doc__, SETS)
    for name in names:
        run(name, *SETS[name](data))
