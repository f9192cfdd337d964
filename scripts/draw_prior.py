"""Draw what each scale of the pretrained network can add to an image, for the manual."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from skcfa._priors.network import NetworkDenoiser
from skcfa._priors.network_layers import SCALES
from skcfa.plotting import plot_filters

COUNT, SIDE = 16, 48
NOISE = np.random.RandomState(0).standard_normal((16, SIDE, SIDE)).astype(np.float32)


class WithCode:
    """A synthesis layer, with one more code in the middle."""

    def __init__(self, layer, number):
        self.layer, self.number = layer, number

    def added(self, codes, *rest):
        codes[:, codes.shape[1] // 2, codes.shape[2] // 2, self.number] += 3
        return self.layer.added(codes, *rest)


def projected(scale):
    """Return what codes of a scale's last step add to the image, through all the steps after it."""
    network, one = NetworkDenoiser.pretrained().network, np.float32(1)
    layers, plain, images = network._steps[scale]._layers, network(NOISE, one), []
    (analysis, last), margin = layers[-1], (19, 13, 4)[scale]
    for number in range(2 * COUNT):
        layers[-1] = analysis, WithCode(last, number)
        images.append(np.mean(network(NOISE, one) - plain, axis=0))
    start, stop = margin + 2**scale, SIDE - margin + 2**scale
    return np.array(sorted(images, key=np.std)[-COUNT:])[:, start:stop, start:stop]


figure = Figure(figsize=(9, 3.2), layout="constrained")
for scale, panel in enumerate(figure.subfigures(1, SCALES)):
    filters = projected(scale)
    plot_filters(filters, n_columns=4, figure=panel).suptitle(
        f"At 1/{2 ** (scale + 1)} of the size"
    )
figure.savefig(Path(__file__).parents[1] / "doc" / "figures" / "network_filters.png", dpi=80)
