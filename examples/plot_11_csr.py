"""
Recovery against csr
====================

More measurements give a better image. The default prior is shown beside the paper's objective and
beside total variation, all from the same measurements.
"""

from matplotlib import pyplot

from skcfa import CompressiveCFATransformer
from skcfa.baselines import total_variation
from skcfa.datasets import load_mnist_sample
from skcfa.metrics import psnr

images = load_mnist_sample().images
training, test = images[:250], images[-20:]

ratios, scores = [0.05, 0.15, 0.3], {"adaptive": [], "l1": [], "total variation": []}
for csr in ratios:
    for prior in ("adaptive", "l1"):
        cfa = CompressiveCFATransformer(csr=csr, prior=prior, max_iter=50, random_state=0)
        scores[prior].append(psnr(test, cfa.fit(training).reconstruct(test)))
    rival = total_variation(cfa.measure(test), cfa.sensing_, (28, 28), value_range=(0, 1))
    scores["total variation"].append(psnr(test, rival))

for name, values in scores.items():
    pyplot.plot(ratios, values, "o-", label=name)
pyplot.gca().set(xlabel="csr", ylabel="PSNR, dB (capped at 50)")
pyplot.legend()
pyplot.show()
