"""noise="auto" against being told the level, on digits and photographs at csr 0.25."""

import numpy as np
from common import Table, arguments

from skcfa import CompressiveCFATransformer
from skcfa.metrics import psnr

(data, options), table = arguments(__doc__, only=["digits", "photographs"]), Table("noise")
crops = np.array([image[64:192, 64:192] for image in data.photographs("set11")[:4]])
SETS = {
    "digits": (data.mnist()[0][:2000], data.hundred_digits(), "gaussian"),
    "photographs": (data.photographs("t91"), crops, "hadamard"),
}
for name in options.only:
    training, test, sensing = SETS[name]
    common = {"csr": 0.25, "sensing": sensing, "value_range": (0, 1), "random_state": 0}
    automatic, shape = CompressiveCFATransformer(**common).fit(training), test.shape[1:]
    clean = automatic.measure(test)
    for snr in (20, 30, 40):
        # The signal's size is a median: a Hadamard matrix's one flat row would swamp a mean.
        sigma = float(1.4826 * np.median(np.abs(clean))) * 10 ** (-snr / 20)
        noisy = clean + sigma * np.random.RandomState(snr).standard_normal(clean.shape)
        told = CompressiveCFATransformer(noise=sigma, dictionary=automatic, **common).fit(training)
        in_situ = CompressiveCFATransformer(input="measurements", image_shape=shape, **common)

        def quality(model, noisy=noisy, test=test):
            model.set_params(input="measurements")
            return psnr(test, model.reconstruct(noisy, test.shape[1:]))

        row = {"images": name, "SNR": snr, "told": quality(told), "auto": quality(automatic)}
        row["in situ, told"] = quality(in_situ.set_params(noise=sigma).fit(noisy))
        row["in situ, auto"] = quality(in_situ.set_params(noise="auto").fit(noisy))
        table.add({**row, "estimate ÷ truth": in_situ.noise_ / sigma})
