"""What ``noise="auto"`` loses against the same call with the truth stated, in dB.

Each sensing measures the middle of each image of Set11, through each kind of detector.
"""

import warnings

import numpy as np
from common import Table, arguments
from scipy import ndimage, signal

from skcfa import recover
from skcfa.exceptions import RecoveryWarning
from skcfa.metrics import psnr
from skcfa.sensing import ConvolutionSensing, MaskSensing, RadonSensing, WalshSensing

NOISE = 0.1  # Its standard deviation, over that of the measurements.


def exact(y):
    return y, y, 0.0


def read_noise(y):
    level = NOISE * y.std()
    noisy = y + level * rng.standard_normal(len(y))
    return noisy, noisy, level


def photon_counter(y):
    """The truth is whole counts. The default gets them with read noise, which hides the step."""
    photon = (NOISE * y.std()) ** 2 / y.mean()
    counts = photon * rng.poisson(np.maximum(y, 0) / photon)
    return counts + 0.1 * photon * rng.standard_normal(len(y)), counts, "poisson"


def saturating(y):
    """The truth is the capture before its brightest twentieth was clipped."""
    noisy, _, level = read_noise(y)
    return np.minimum(noisy, np.quantile(noisy, 0.95)), noisy, level


def sensings(side):
    every = np.ones((side, side), bool)
    bell = signal.windows.gaussian(7, 1.2)
    speckle = ndimage.gaussian_filter(rng.standard_normal((150, side, side)), (0, 2, 2)) ** 2
    return {
        "every pixel": MaskSensing(every),
        "30% of the pixels": MaskSensing(rng.random_sample(every.shape) < 0.3),
        "blur": ConvolutionSensing(np.outer(bell, bell) / bell.sum() ** 2, every),
        "20 views": RadonSensing(every.shape, np.arange(20) * 9.0),
        "Walsh patterns, 20%": WalshSensing(every.shape, side**2 // 5, split=True),
        "random mirrors, 20%": 1.0 * (rng.random_sample((side**2 // 5, side**2)) < 0.5),
        "150 speckle patterns": speckle.reshape(150, -1),
    }


def losses(sensing, images, detector):
    captures = [detector(sensing @ image.ravel()) for image in images]
    auto = recover([given for given, _, _ in captures], sensing)
    stated = [recover(truth, sensing, noise=noise) for _, truth, noise in captures]
    ours, theirs = (psnr(images, found, data_range=1, average=False) for found in (auto, stated))
    return np.minimum(theirs, 50) - np.minimum(ours, 50)


warnings.simplefilter("ignore", RecoveryWarning)
data, options = arguments(__doc__, side=64)
rng = np.random.RandomState(0)
half = options.side // 2
middles = [
    image[len(image) // 2 - half :, len(image) // 2 - half :][: options.side, : options.side]
    for image in data.photographs("set11")
]
table = Table("noise")
for name, sensing in sensings(options.side).items():
    row = {"sensing": name}
    for detector in exact, read_noise, photon_counter, saturating:
        lost = losses(sensing, np.array(middles, float), detector)
        row[detector.__name__.replace("_", " ")] = f"{lost.mean():.2f} ({lost.max():.1f})"
    table.add(row)
