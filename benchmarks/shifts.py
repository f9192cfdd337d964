"""Scenes unlike the training digits; how often ordinary ones alarm."""

import re
import warnings

import numpy as np
from common import Table, arguments
from scipy import ndimage

from skcfa import CompressiveCFATransformer
from skcfa.baselines import total_variation
from skcfa.metrics import psnr

data, _ = arguments(__doc__)
training, _, test, _ = data.mnist()
new, boats = test[:20], data.raw("set11")["boats"] / 255
cfa = CompressiveCFATransformer(csr=0.25, random_state=0).fit(training[:2000])
A, rng, table = cfa.sensing_, np.random.RandomState(0), Table("shifts")
cfa.set_params(input="measurements")


def measure(images):
    return images.reshape(len(images), -1) @ A.T


def compare(name, images, spoil=lambda Y: Y, weights=(0,)):
    def marks(found):
        return psnr(images, found, data_range=np.ptp(images), average=False)

    Y = spoil(measure(images))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = marks(cfa.reconstruct(Y))
    rivals = (total_variation(Y, A, (28, 28), value_range=(0, np.inf), weight=w) for w in weights)
    tv = max(map(marks, rivals), key=np.mean)
    row = {"skcfa": ours.mean(), "TV": tv.mean(), "least gain": np.min(ours - tv)}
    table.add({"scene": name, **row, "warned": "yes" if caught else "no"})


compare("digits, as in fit", new)
compare("a tenth as bright", 0.1 * new)
compare("twice as bright", 2 * new)
compare("stray light", 0.1 + 0.9 * new)
compare("inverted", 1 - new)
compare("moved and turned", np.roll(np.rot90(new, axes=(1, 2)), (6, 5), (1, 2)))
compare("out of focus", ndimage.gaussian_filter(new, (0, 1.5, 1.5)))
compare(
    "pieces of a photograph",
    boats[56:168, 56:196].reshape(4, 28, 5, 28).swapaxes(1, 2).reshape(-1, 28, 28),
)
compare(
    "two spikes among the readings",
    new,
    lambda Y: Y + 20 * Y.std() * np.isin(range(196), [40, 150]),
)
compare(
    "noise at 20 dB SNR",
    new,
    lambda Y: Y + 0.1 * Y.std() * rng.randn(*Y.shape),
    (0.003, 0.01, 0.03),
)

table, Y = Table("shifts_cost"), measure(test[:1000])
problem = cfa._model.camera.observe(Y / cfa.scale_, (28, 28))
stood_out = cfa._model.checks.stands_out(cfa._model.recovery(*problem))
table.add(
    {"measured": "ordinary digits that are recovered twice", "result": f"{stood_out.mean():.1%}"}
)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    cfa.reconstruct(Y)
warned = sum(int(count) for w in caught for count in re.findall(r"(\d+) of 1000", str(w.message)))
table.add({"measured": "ordinary digits that a warning counts", "result": f"{warned / 1000:.1%}"})
