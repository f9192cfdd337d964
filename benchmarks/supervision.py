"""What the labels add when they reach the filters."""

import numpy as np
from common import Table, arguments

from skcfa import CFAClassifier, CompressiveCFATransformer
from skcfa.metrics import psnr

FITS = {}


class FittedOnce(CompressiveCFATransformer):
    """The fit that precedes supervision is the same for either weight, so it is done once."""

    def fit(self, X, y=None, sensing=None):
        if (key := (self.csr, self.random_state)) not in FITS:
            FITS[key] = dict(vars(super().fit(X)))
        vars(self).update(FITS[key])
        return self


data, options = arguments(__doc__, training=5000, test=2000)
counts = (options.training, options.training, options.test, options.test)
training, labels, test, answers = (x[:n] for x, n in zip(data.mnist(), counts, strict=True))
table = Table("supervision")
for csr in (0.05, 0.1):
    for name, weight in (("0", {"supervision": 0}), ("default", {})):
        accuracy, quality = [], []
        for seed in range(3):
            cfa = FittedOnce(csr=csr, random_state=seed)
            classifier = CFAClassifier(cfa, **weight).fit(training, labels)
            accuracy.append(100 * classifier.score(test, answers))
            quality.append(psnr(test[:200], classifier.reconstruct(test[:200])))
        seeds = ", ".join(f"{value:.2f}" for value in accuracy)
        means = {"accuracy, %": np.mean(accuracy), "each seed": seeds, "PSNR": np.mean(quality)}
        table.add({"csr": csr, "supervision": name, **means})
