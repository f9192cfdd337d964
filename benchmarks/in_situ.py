"""Learning from measurements alone, beside learning from clean data and no learning at all."""

import numpy as np
from common import Table, arguments
from kinds import KINDS

from skcfa import CompressiveCFATransformer, recover
from skcfa.metrics import psnr

data, _ = arguments(__doc__)
hadamard, table = {"csr": 0.2, "sensing": "hadamard"}, Table("in_situ")
ecg = data.raw("ecg")["windows"][..., 0]
SETS = {
    "ecg, first lead, 25%": (ecg / np.abs(ecg).max(), {"csr": 0.25}),
    "echoes, 20%": (np.array(KINDS["signed 1-D echoes"]), hadamard),
    "stripes, 20%": (np.array(KINDS["striped texture"]), hadamard),
    "500 digits, 10%": (data.mnist()[2][:500], {"csr": 0.1, "value_range": (0, 1)}),
}
for name, (images, options) in SETS.items():
    (training, test), shape = np.split(images, [3 * len(images) // 4]), images.shape[1:]
    cfa = CompressiveCFATransformer(image_shape=shape, random_state=0, **options)
    row = {"from clean data": psnr(test, cfa.fit(training).reconstruct(test))}
    cfa.set_params(learn_from="measurements").fit(images)
    row["in situ"] = psnr(test, cfa.reconstruct(test))
    if len(shape) == 2:
        pretrained = recover(cfa.measure(test), cfa.sensing_, shape, value_range=cfa.value_range_)
        row["pretrained network"] = psnr(test, pretrained)
    table.add({"data": name, **row})
